"""`spread`: the points lie wider or tighter about their mean than usual."""

import math

from rfsstream.detectors.calibrated.checks.interface import (
    Check,
    Memory,
    Observation,
    Statistic,
    is_allowed,
    report,
    score_sides,
    side_reaches,
)
from rfsstream.detectors.calibrated.constants import TRUST_IN_SHAPES
from rfsstream.detectors.calibrated.forecast.features import deviation_within, feature_mean
from rfsstream.detectors.calibrated.state import FIRST_FEATURE, SPREAD
from rfsstream.detectors.contract import CheckSpec
from rfsstream.stats.arrays import Floats
from rfsstream.stats.residuals import neg_log_p_of_z

_SPEC = CheckSpec(
    "spread",
    (
        "{feature} is spread {direction} than usual: "
        "standard deviation {observed}, expected {low} to {high}",
        "{feature} is spread {direction} than usual: "
        "standard deviation {observed}, expected about {expected}",
        "the spread of the points is unusual",
    ),
    directions=("tighter", "wider"),
)


def score(memory: Memory, seen: Observation) -> None:
    residual = seen.residuals[SPREAD]
    if residual.scored:
        value = neg_log_p_of_z(residual.z)
        allowed = is_allowed(seen.options, False, residual.error, residual.effect)
        score_sides(memory.result, residual.z, value, value if allowed else 0.0)


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    points, spread = seen.window.values, seen.residuals[SPREAD]
    channels, residuals = seen.channels[FIRST_FEATURE:SPREAD], seen.residuals[FIRST_FEATURE:SPREAD]
    chosen, largest, observed, usual = 0, -math.inf, 0.0, 0.0
    for j in range(len(residuals)):
        mean, squares = feature_mean(points, j), 0.0
        for i in range(len(points)):
            squares += (points[i, j] - mean) ** 2
        deviation = math.sqrt(squares / (len(points) - 1))
        within = deviation_within(channels, residuals, seen.factor, j)
        change = (deviation - within) / within * math.copysign(1.0, spread.error)
        if change > largest + 1e-6 and (spread.error > 0 or residuals[j].varies):
            chosen, largest, observed, usual = j, change, deviation, within
    above, below = side_reaches(memory.result, spread.df)
    low = max(spread.expected - below * math.sqrt(spread.variance), 0.0)
    high = max(spread.expected + above * math.sqrt(spread.variance), 0.0)
    report(details, chosen, observed, usual, usual * low**1.5, usual * high**1.5)


CHECK = Check(_SPEC, score, explain, statistics=2 * (Statistic(trust=TRUST_IN_SHAPES),))
