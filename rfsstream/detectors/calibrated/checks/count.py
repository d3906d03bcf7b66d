"""`count`: too many or too few points, the most unusual series of counts, or silence."""

import math

import numpy as np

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
    DOWN,
    RULED_OUT,
    SILENCED,
    UP,
    Check,
    Memory,
    Observation,
    Statistic,
    is_allowed,
)
from rfsstream.detectors.calibrated.compiling import Record, kernel, record, view
from rfsstream.detectors.calibrated.constants import (
    BUSY_COUNT,
    COUNT_BEND_PRIOR,
    COUNT_BOOST,
    EXTENT_ROOT_COUNT,
    EXTENT_WEIGHT,
    FORESEEN_EXTENT,
    LEAST_COUNT_DEVIATION,
    LONGEST_SILENCE,
    RARELY_EMPTY,
    RISE_WEIGHT,
    SILENCE_MEMORY,
    SMALLEST_FALL,
    SPARSE_FALL_WEIGHT,
    TRUST_IN_EXTENTS,
    TRUST_IN_MEANS,
)
from rfsstream.detectors.calibrated.forecast.counts import (
    expected_total,
    relative_variance,
)
from rfsstream.detectors.calibrated.workspace import NO_SLOT
from rfsstream.detectors.contract import (
    COUNT_CHECK,
    DIRECTION,
    EXPECTED,
    FEATURE,
    HIGH,
    LOW,
    OBSERVED,
)
from rfsstream.stats.arrays import Floats
from rfsstream.stats.residuals import (
    normal_to_count,
    normal_to_t,
)
from rfsstream.stats.special import log_complement, log_normal_sf, normal_isf_log

SILENCE = record(
    busy="f8",  # recent windows in which several points were expected
    gaps="f8",  # how many of those were empty
    silence="f8",  # empty windows in a row among them
)
# The block is one `SILENCE`, and then an `EXTENT` for each series.
_WORDS, _WORDS_EACH = SILENCE.itemsize // 8, EXTENT.itemsize // 8
_FIRST_EXTENT = SILENCE.itemsize
_SIDE_WEIGHTS = (RISE_WEIGHT, 1 - RISE_WEIGHT)


def score(memory: Memory, seen: Observation) -> None:
    result, series, options = memory.result, seen.shape.series, seen.options
    extents = view(memory.state[_FIRST_EXTENT:], EXTENT, series)
    observed = scored = 0.0
    can_fall = has_extent = False
    for k in range(4):
        result.neg_log_p[k] = result.allowed[k] = 0.0
    for index in range(series):
        residual = seen.residuals[index]
        count = residual.expected + residual.error
        observed += count
        if not residual.scored:
            continue
        scored += 1
        can_fall |= residual.expected >= SMALLEST_FALL
        allowed = is_allowed(options, True, residual.error, residual.effect, count)
        _note(result, UP if residual.z > 0 else DOWN, -log_normal_sf(abs(residual.z)), allowed)
        side, value = extent_neg_log_p(extents[index], _count(seen.residuals[index]), series)
        has_extent |= not math.isnan(value)
        if _is_foreseen(seen, extents[index], index):
            continue
        # The forecast must agree on the side, and an hour more or less breaks no record.
        if (side == FAR_UP) == (residual.error > 0) and residual.measured and value > 0:
            _note(result, side, value, allowed)
    for k in range(2):
        result.neg_log_p[k] = _greatest_of(result.neg_log_p[k], scored)
        result.allowed[k] = _greatest_of(result.allowed[k], scored)
        if not has_extent:
            result.neg_log_p[FAR_UP + k] = result.allowed[FAR_UP + k] = math.nan
        if options.count_side:
            result.allowed[2 * k + (options.count_side > 0)] = RULED_OUT
        if not can_fall:
            result.weights[2 * k + DOWN] *= SPARSE_FALL_WEIGHT
    expected = expected_total(seen.residuals, series)
    if seen.window.empty and expected >= BUSY_COUNT:
        result.bounds[DOWN] = _silence_p_value(view(memory.state, SILENCE, 1)[0])
    elif observed > expected:
        result.bounds[UP] = expected / observed  # Markov's inequality


def learn(memory: Memory, seen: Observation) -> None:
    state = view(memory.state, SILENCE, 1)[0]
    busy = expected_total(seen.residuals, seen.shape.series) >= BUSY_COUNT
    if not seen.window.empty:
        state.gaps = state.gaps * (1 - 1 / SILENCE_MEMORY) + state.silence
        state.busy = state.busy * (1 - 1 / SILENCE_MEMORY) + state.silence + busy
        state.silence = 0.0
    elif busy:
        state.silence += 1
    extents = view(memory.state[_FIRST_EXTENT:], EXTENT, seen.shape.series)
    for index in range(len(extents)):
        # A count that is nearly always 0 has nearly no deviation, yet a 1 is no extreme.
        least = LEAST_COUNT_DEVIATION * (_stabilised(1.0) - extents[index].centre)
        learn_extent(extents[index], _count(seen.residuals[index]), seen.key.run, least)
    keep_units(extents, memory.result)


def reset(memory: Memory, seen: Observation, reason: int) -> None:
    view(memory.state, SILENCE, 1)[0].silence = 0.0
    extents = view(memory.state[_FIRST_EXTENT:], EXTENT, seen.shape.series)
    for index in range(0 if reason == SILENCED else len(extents)):
        channel = seen.channels[index]
        deviation = math.sqrt(relative_variance(channel)) * channel.level
        deviation = _stabilised(channel.level + deviation) - _stabilised(channel.level)
        reset_extent(extents[index], _count(seen.residuals[index]), deviation, reason)


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    """The most unusual series, and the counts that this check would accept."""
    result, series = memory.result, seen.shape.series
    extents = view(memory.state[_FIRST_EXTENT:], EXTENT, series)
    chosen, largest = 0, -1.0
    for index in range(series if series > 1 else 0):
        residual = seen.residuals[index]
        count, size = residual.expected + residual.error, abs(residual.z)
        if result.leading >= FAR_UP:
            side, size = extent_neg_log_p(extents[index], _count(seen.residuals[index]), series)
            size *= side == result.leading
        if (
            is_allowed(seen.options, True, residual.error, residual.effect, count)
            and size > largest
        ):
            chosen, largest = index, size
    residual, several = seen.residuals[chosen], math.log(series)
    observed, expected = np.rint(residual.expected + residual.error), residual.expected
    low = _edge(residual, result.thresholds[DOWN] + several, -1.0)
    high = _edge(residual, result.thresholds[UP] + several, 1.0)
    extent = extents[chosen]
    if not _is_foreseen(seen, extent, chosen):
        lowest = extent_edge(extent, result.thresholds[FAR_DOWN] + several, -1.0)
        highest = extent_edge(extent, result.thresholds[FAR_UP] + several, 1.0)
        low = max(low, min(_unstabilised(lowest), expected))
        high = min(high, max(_unstabilised(highest), expected))
    low = np.ceil(low)
    markov = expected * series / seen.options.alpha
    high = max(np.floor(min(high, markov)), low)
    if result.is_cause:
        # Recalibration can let a count alarm from just inside its own range.
        details[DIRECTION] = math.copysign(1.0, residual.error)
        if residual.error > 0:
            high = min(high, observed - 1)
            low = min(low, high)
        else:
            low = max(low, observed + 1)
            high = max(low, high)
    elif not low <= observed <= high:
        details[DIRECTION] = math.copysign(1.0, residual.error)
    details[OBSERVED], details[EXPECTED] = observed, expected
    details[LOW], details[HIGH] = low, high
    if not seen.shape.features:
        details[FEATURE] = chosen


@kernel
def _note(result: Record, k: int, value: float, allowed: bool) -> None:
    result.neg_log_p[k] = max(result.neg_log_p[k], value)
    if allowed:
        result.allowed[k] = max(result.allowed[k], value)


@kernel
def _stabilised(count: float) -> float:
    """Like a root for small counts and like a log for large ones, so that growth is a line."""
    return math.asinh(math.sqrt(max(count, 0.0) / EXTENT_ROOT_COUNT))


@kernel
def _count(residual: Record) -> float:
    """The observed count, stabilised."""
    return _stabilised(residual.expected + residual.error)


@kernel
def _is_foreseen(seen: Observation, extent: Record, index: int) -> bool:
    """Whether the season expects an extreme count here, so that one would be no record."""
    if seen.window.slot == NO_SLOT:
        return False
    expected = _stabilised(seen.residuals[index].expected)
    return extent_neg_log_p(extent, expected, 1)[1] > FORESEEN_EXTENT


@kernel
def _unstabilised(value: float) -> float:
    return EXTENT_ROOT_COUNT * math.sinh(min(max(value, 0.0), 100.0)) ** 2


@kernel
def _greatest_of(neg_log_p: float, series: float) -> float:
    """Allow for having picked the most unusual of several series (Šidák)."""
    if not series:
        return math.nan
    if series == 1 or neg_log_p > 30 or neg_log_p == 0:
        return max(neg_log_p - math.log(series), 0.0)
    return -log_complement(series * log_complement(-neg_log_p))


@kernel
def _silence_p_value(state: Record) -> float:
    """The chance of this many empty windows in a row, for a key that is hardly ever empty.

    Bursts give a count a heavy tail, beside which an empty window would look ordinary.
    """
    if not state.gaps <= RARELY_EMPTY * state.busy:
        return 1.0
    p = 1.0
    windows = int(state.silence) + 1 if 0 <= state.silence < LONGEST_SILENCE else LONGEST_SILENCE
    for earlier in range(windows):
        p *= (state.gaps + 0.5 + earlier) / (state.busy + 1 + earlier)
    return p


@kernel
def _edge(residual: Record, neg_log_p: float, side: float) -> float:
    """The count whose one-sided nominal −log p is this."""
    t = normal_to_t(max(normal_isf_log(-neg_log_p), 0.0), residual.df)
    return normal_to_count(side * t, residual.expected, residual.variance)


CHECK = Check(
    COUNT_CHECK,
    score,
    explain,
    learn,
    reset,
    statistics=(
        *(Statistic(side * (1 - EXTENT_WEIGHT), TRUST_IN_MEANS) for side in _SIDE_WEIGHTS),
        *(Statistic(side * EXTENT_WEIGHT, TRUST_IN_EXTENTS) for side in _SIDE_WEIGHTS),
    ),
    kinds=("points", "counts"),
    state_count=lambda shape: _WORDS + _WORDS_EACH * shape.series,
    needs_all_features=False,
    boost=COUNT_BOOST,
    heaviness=COUNT_BEND_PRIOR,
    always_explained=True,
    weighs_repeats=True,
)
