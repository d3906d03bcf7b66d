"""`outlier`: one point is far from the rest of its window."""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.interface import (
    Check,
    Memory,
    Observation,
    Statistic,
    is_allowed,
    report,
)
from rfsstream.detectors.calibrated.constants import TRUST_IN_SHAPES
from rfsstream.detectors.calibrated.forecast.features import deviation_within
from rfsstream.detectors.calibrated.forecast.scatter import GUMBEL_SCALE, farthest_point
from rfsstream.detectors.calibrated.state import FARTHEST, FIRST_FEATURE, SPREAD
from rfsstream.detectors.contract import CheckSpec
from rfsstream.stats.arrays import Floats

_SPEC = CheckSpec(
    "outlier",
    (
        "a point has {feature} {observed}, where {low} to {high} is usual",
        "a point is far from the rest, with {feature} {observed} against about {expected}",
        "a point is far from the rest",
    ),
)
_GUMBEL_MEAN = round(np.euler_gamma, 4)


def score(memory: Memory, seen: Observation) -> None:
    """The Gumbel tail, made heavier for as long as its scale is vague."""
    residual = seen.residuals[FARTHEST]
    if not residual.scored:
        return
    reduced = residual.error / (GUMBEL_SCALE * math.sqrt(residual.variance)) + _GUMBEL_MEAN
    tail = reduced if reduced > 20 else -math.log(-math.expm1(-math.exp(min(-reduced, 20.0))))
    memory.result.neg_log_p[0] = residual.df * math.log1p(tail / residual.df)
    if not is_allowed(seen.options, False, residual.error, residual.effect):
        memory.result.allowed[0] = 0.0


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    points, farthest = seen.window.values, seen.residuals[FARTHEST]
    channels, residuals = seen.channels[FIRST_FEATURE:SPREAD], seen.residuals[FIRST_FEATURE:SPREAD]
    row, _ = farthest_point(seen.channels, seen.residuals, seen.decorrelated, len(points))
    chosen, largest, centre, usual = 0, -1.0, 0.0, 0.0
    for j in range(len(residuals)):
        mean = residuals[j].expected + residuals[j].shift
        within = deviation_within(channels, residuals, seen.factor, j)
        size = abs(points[row, j] - mean) / within
        if size > largest * (1 + 1e-6):
            chosen, largest, centre, usual = j, size, mean, within
    reach = usual * (farthest.expected + 2 * math.sqrt(farthest.variance))
    report(details, chosen, points[row, chosen], centre, centre - reach, centre + reach)


CHECK = Check(_SPEC, score, explain, statistics=(Statistic(trust=TRUST_IN_SHAPES),))
