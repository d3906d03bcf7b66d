"""`location`: the window's mean has moved. Its decorrelated z-scores make a chi-square."""

import math

from rfsstream.detectors.calibrated.checks.extent import (
    EXTENT,
    FAR_DOWN,
    FAR_UP,
    extent_edge,
    extent_neg_log_p,
    keep_units,
    learn_extent,
    reset_extent,
)
from rfsstream.detectors.calibrated.checks.interface import (
    RESTARTED,
    Check,
    Memory,
    Observation,
    Statistic,
    is_allowed,
    report,
    score_sides,
    side_reaches,
)
from rfsstream.detectors.calibrated.compiling import kernel, view
from rfsstream.detectors.calibrated.constants import (
    BUSY_COUNT,
    EXTENT_WEIGHT,
    LEAST_PRESENCE,
    LOCATION_BOOST,
    TRUST_IN_EXTENTS,
    TRUST_IN_MEANS,
)
from rfsstream.detectors.calibrated.forecast.features import feature_mean
from rfsstream.detectors.calibrated.state import FIRST_FEATURE, SPREAD
from rfsstream.detectors.contract import CheckSpec
from rfsstream.stats.arrays import Floats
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
    result, features = memory.result, seen.shape.features
    squares = allowed_squares = scored = largest = 0.0
    for j in range(features):
        residual = seen.residuals[FIRST_FEATURE + j]
        if residual.scored:
            scored += 1
            squares += residual.z**2
            largest = residual.z if abs(residual.z) > abs(largest) else largest
            if is_allowed(seen.options, False, residual.error, residual.effect):
                allowed_squares += residual.z**2
            _score_extent(memory, seen, j)
    if not scored:
        return
    value = allowed = -log_chi2_sf(squares, scored)
    if allowed_squares != squares:
        allowed = -log_chi2_sf(allowed_squares, scored)
    score_sides(result, largest, value, allowed)  # the side of the feature that has moved most
    # A sparse key has a location in few of its windows, and would leave that share unused.
    expected = seen.residuals[0].expected
    if expected < BUSY_COUNT:
        result.presence = max(-math.expm1(-expected), LEAST_PRESENCE)


def learn(memory: Memory, seen: Observation) -> None:
    extents = view(memory.state, EXTENT, seen.shape.features)
    for j in range(len(extents)):
        if seen.residuals[FIRST_FEATURE + j].scored:
            learn_extent(extents[j], _mean(seen, j), seen.key.run, 0.0)
    keep_units(extents, memory.result)


def reset(memory: Memory, seen: Observation, reason: int) -> None:
    extents = view(memory.state, EXTENT, seen.shape.features)
    for j in range(len(extents)):
        if reason == RESTARTED or seen.residuals[FIRST_FEATURE + j].scored:
            deviation = math.sqrt(seen.channels[FIRST_FEATURE + j].squared_error)
            reset_extent(extents[j], _mean(seen, j), deviation, reason)


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    if memory.result.leading >= FAR_UP:
        _explain_extent(memory, seen, details)
        return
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
    above, below = side_reaches(memory.result, residuals[chosen].df)
    low, high = expected - below * deviation, expected + above * deviation
    report(details, chosen, observed, expected, low, high)


@kernel
def _mean(seen: Observation, j: int) -> float:
    """With far points pulled in, and the season taken out."""
    residual = seen.residuals[FIRST_FEATURE + j]
    return float(residual.expected + residual.shift - residual.seasonal)


@kernel
def _score_extent(memory: Memory, seen: Observation, j: int) -> None:
    result, extent = memory.result, view(memory.state, EXTENT, j + 1)[j]
    side, value = extent_neg_log_p(extent, _mean(seen, j), seen.shape.features)
    if math.isnan(value):
        return
    if math.isnan(result.neg_log_p[side]):
        for k in (FAR_UP, FAR_DOWN):
            result.neg_log_p[k] = result.allowed[k] = 0.0
    result.neg_log_p[side] = max(result.neg_log_p[side], value)
    if is_allowed(seen.options, False, 0.0, abs(_mean(seen, j) - extent.centre)):
        result.allowed[side] = max(result.allowed[side], value)


@kernel
def _explain_extent(memory: Memory, seen: Observation, details: Floats) -> None:
    result, extents = memory.result, view(memory.state, EXTENT, seen.shape.features)
    chosen, largest = 0, -1.0
    for j in range(len(extents)):
        side, value = extent_neg_log_p(extents[j], _mean(seen, j), len(extents))
        if seen.residuals[FIRST_FEATURE + j].scored and side == result.leading and value > largest:
            chosen, largest = j, value
    extent, several = extents[chosen], math.log(len(extents))
    low = extent_edge(extent, result.thresholds[FAR_DOWN] + several, -1.0)
    high = extent_edge(extent, result.thresholds[FAR_UP] + several, 1.0)
    if not math.isfinite(high - low):
        low = high = math.nan
    seasonal, observed = (
        seen.residuals[FIRST_FEATURE + chosen].seasonal,
        feature_mean(seen.window.values, chosen),
    )
    report(details, chosen, observed, seasonal + extent.centre, seasonal + low, seasonal + high)


CHECK = Check(
    _SPEC,
    score,
    explain,
    learn,
    reset,
    statistics=(
        *2 * [Statistic(1 - EXTENT_WEIGHT, TRUST_IN_MEANS)],
        *2 * [Statistic(EXTENT_WEIGHT, TRUST_IN_EXTENTS)],
    ),
    state_type=EXTENT,
    state_count=lambda shape: shape.features,
    boost=LOCATION_BOOST,
    needs_all_features=False,
)
