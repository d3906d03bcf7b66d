"""A check that was nearly alarming gets more of alpha in the next window, on the same side.

The weight is fixed before the window is seen, and is seldom far from 1, so it costs few false
alarms while windows are independent. A key whose windows are not learns that, and loses the weight.
"""

import math

from rfsstream.detectors.calibrated.compiling import Record, kernel
from rfsstream.detectors.calibrated.constants import (
    MOST_REPEAT_WEIGHT,
    NEARLY_UNUSUAL,
    OFF_FORECAST,
    REPEAT_MEMORY,
    REPEAT_PRIOR,
    REPEATED,
    USUAL_REPEATS,
)
from rfsstream.detectors.calibrated.dispatch import Checks

NO_SIDE = 0  # otherwise a side numbers the check and its direction


@kernel
def side_of(checks: Checks, index: int) -> int:
    """The side that this check is unusual on, if that can be repeated.

    The forecast must have missed too: only its errors are near independent. A level that is high
    for the long run, as in steady growth, is high in every window.
    """
    result = checks.results[index]
    if math.isnan(result.p_value) or not checks.table[index].weighs_repeats:
        return NO_SIDE
    direction = result.leading % 2
    missed = result.neg_log_p[direction] >= OFF_FORECAST
    return int(1 + 2 * index + direction) if missed else NO_SIDE


@kernel
def _nearness(p: float, edge: float) -> float:
    """From 1, for a p-value far below the edge, to 0."""
    return 1 / (1 + (p / edge) ** 2)


@kernel
def weighted(key: Record, side: int, p: float) -> float:
    """The window's raw p-value, given the side that is most unusual in it."""
    if side == NO_SIDE or side != key.last_side or not key.last_nearness > 0:
        return p
    rate = key.repeats / (min(key.filled, REPEAT_MEMORY) + REPEAT_PRIOR)
    weight = 1 + MOST_REPEAT_WEIGHT * key.last_nearness * _nearness(rate, USUAL_REPEATS)
    return -math.expm1(math.log1p(-p) / weight)


@kernel
def learn_repeats(key: Record, side: int, p: float, alarming: bool) -> None:
    """Call it before the run is extended: a run counts as one event, however long it is."""
    key.repeats *= 1 - 1 / REPEAT_MEMORY
    if side != NO_SIDE and side == key.last_side and not key.run:
        key.repeats += key.last_nearness * _nearness(p, REPEATED)
    if key.repeats < 1e-6:
        key.repeats = 0.0  # subnormal numbers are slow
    # After an alarm, the weight would only prolong the incident.
    key.last_nearness = 0.0 if alarming else _nearness(weighted(key, side, p), NEARLY_UNUSUAL)
    key.last_side = side
