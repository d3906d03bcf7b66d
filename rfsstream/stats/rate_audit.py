"""Correct p-values by how often such values have really occurred.

The audit counts the p-values that fell below each rung of a ladder (1, 0.32, 0.1, 0.032, …). The
chance of going one rung lower is estimated from the counts, with a prior that the p-values are
right. So a long history gives ranks, and a short one changes little.
"""

import numpy as np
from numpy.typing import NDArray

from rfsstream.stats.compiling import compiled

Counts = NDArray[np.float32]

RUNGS = 14

_STEP = 10**-0.5
_PRIOR_EVENTS = 3.5  # the prior is worth this many p-values below each rung
_KEPT = 1 - 1 / 4000
_GREATEST_BOOST = 2.5  # p-values that are too large, as with discrete data, shrink by no more


@compiled
def audited(counts: Counts, p: float) -> float:
    """The estimated chance of a p-value as small as this one."""
    rung = chance = 1.0
    for index in range(1, RUNGS):
        share = (counts[index] + _PRIOR_EVENTS) / (counts[index - 1] + _PRIOR_EVENTS / _STEP)
        lower_rung = rung * _STEP
        lower_chance = max(chance * share, lower_rung / _GREATEST_BOOST)
        if p > lower_rung:
            return lower_chance + (chance - lower_chance) * (p - lower_rung) / (rung - lower_rung)
        rung, chance = lower_rung, lower_chance
    return chance * p / rung


@compiled
def record(counts: Counts, p: float) -> None:
    rung = 1.0
    for index in range(RUNGS):
        count = counts[index] * _KEPT + (p <= rung)
        counts[index] = count if count > 1e-6 else 0.0  # subnormal numbers are slow
        rung *= _STEP
