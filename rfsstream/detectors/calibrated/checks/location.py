"""`location`: the window's mean has moved. Its decorrelated z-scores make a chi-square."""

import math

from rfsstream.detectors.calibrated.checks.interface import (
    Check,
    Memory,
    Observation,
    is_allowed,
    report,
)
from rfsstream.detectors.calibrated.constants import BUSY_COUNT, LEAST_PRESENCE
from rfsstream.detectors.calibrated.forecast.features import feature_mean
from rfsstream.detectors.calibrated.state import FIRST_FEATURE, SPREAD
from rfsstream.detectors.contract import CheckSpec
from rfsstream.stats.arrays import Floats
from rfsstream.stats.residuals import normal_to_t, z_of_neg_log_p
from rfsstream.stats.special import log_chi2_sf

_SPEC = CheckSpec(
    "location",
    (
        "{feature} averages {observed}, expected {low} to {high}",
        "{feature} averages {observed}, expected about {expected}",
        "the points are not where they usually are",
    ),
)


def score(memory: Memory, seen: Observation) -> None:
    result = memory.result
    squares = allowed_squares = scored = 0.0
    for j in range(seen.shape.features):
        residual = seen.residuals[FIRST_FEATURE + j]
        if residual.scored:
            scored += 1
            squares += residual.z**2
            if is_allowed(seen.options, False, residual.error, residual.effect):
                allowed_squares += residual.z**2
    if not scored:
        return
    result.neg_log_p = -log_chi2_sf(squares, scored)
    if allowed_squares != squares:
        result.allowed_neg_log_p = -log_chi2_sf(allowed_squares, scored)
    # A sparse key has a location in few of its windows, and would leave that share unused.
    expected = seen.residuals[0].expected
    if expected < BUSY_COUNT:
        result.presence = max(-math.expm1(-expected), LEAST_PRESENCE)


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    residuals = seen.residuals[FIRST_FEATURE:SPREAD]
    chosen, largest, deviation = 0, -1.0, 0.0
    for j in range(len(residuals)):
        variance = 0.0
        for k in range(j + 1):
            variance += seen.factor[j, k] ** 2 * residuals[k].variance
        size = abs(residuals[j].shift) / math.sqrt(variance)
        if size > largest * (1 + 1e-6):
            chosen, largest, deviation = j, size, math.sqrt(variance)
    observed, expected = feature_mean(seen.window.values, chosen), residuals[chosen].expected
    reach = normal_to_t(z_of_neg_log_p(memory.result.threshold), residuals[chosen].df) * deviation
    report(details, chosen, observed, expected, expected - reach, expected + reach)


CHECK = Check(_SPEC, score, explain, needs_all_features=False)
