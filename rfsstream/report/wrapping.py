"""Values that wrap around, laid out on a straight axis."""

import numpy as np

from rfsstream.stats.arrays import Floats

# The axis is cut elsewhere than the data are only if that saves this share of a period.
_WORTH_A_CUT = 1 / 12


def unwrap(values: Floats, period: float) -> Floats:
    """With the circle cut at its widest gap, so that 179 and -179 become 179 and 181.

    Values that span more than a period are not on such a circle, and stay as they are.
    """
    if not period or not period / 2 < (span := np.ptp(values)) <= period:
        return values
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    widest = gaps.argmax()
    if gaps[widest] < period - span + period * _WORTH_A_CUT:
        return values
    return np.where(values <= ordered[widest], values + period, values)
