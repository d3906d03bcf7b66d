"""Correct p-values by how often such values have really occurred.

A stream counts the p-values that fell below the edge of each bin (1, 0.32, 0.1, 0.032, …). The
chance of going one bin lower is estimated from the counts, with a prior that the p-values are
right. So a long history gives ranks, and a short one changes little.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rfsstream.stats.compiling import compiled

Counts = NDArray[np.float32]

BINS = 14

_STEP = 10**-0.5
_PRIOR_EVENTS = 3.5  # the prior is worth this many p-values below each edge
_KEPT = 1 - 1 / 4000
_GREATEST_BOOST = 2.5  # p-values that are too large, as with discrete data, shrink by no more


@compiled
def recalibrated(counts: Counts, p: float) -> float:
    """The estimated chance of a p-value as small as this one."""
    edge = chance = 1.0
    for index in range(1, BINS):
        share = (counts[index] + _PRIOR_EVENTS) / (counts[index - 1] + _PRIOR_EVENTS / _STEP)
        lower_edge = edge * _STEP
        lower_chance = max(chance * share, lower_edge / _GREATEST_BOOST)
        if p > lower_edge and index == 1:
            # The widest bin needs a curve: that of the least of so many independent p-values.
            tests = math.log1p(-min(lower_chance, 0.99)) / math.log1p(-lower_edge)
            return float(1 - max(1 - p, 0.0) ** tests)
        if p > lower_edge:
            return lower_chance + (chance - lower_chance) * (p - lower_edge) / (edge - lower_edge)
        edge, chance = lower_edge, lower_chance
    return chance * p / edge


@compiled
def count_p_value(counts: Counts, p: float) -> None:
    edge = 1.0
    for index in range(BINS):
        count = counts[index] * _KEPT + (p <= edge)
        counts[index] = count if count > 1e-6 else 0.0  # subnormal numbers are slow
        edge *= _STEP
