"""`count`: too many or too few points, the most unusual series of counts, or silence."""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.interface import (
    RESTARTED,
    Check,
    Memory,
    Observation,
    is_allowed,
)
from rfsstream.detectors.calibrated.compiling import Record, kernel, record, view
from rfsstream.detectors.calibrated.constants import (
    BUSY_COUNT,
    LONGEST_SILENCE,
    RARELY_EMPTY,
    SILENCE_MEMORY,
)
from rfsstream.detectors.calibrated.forecast.counts import expected_total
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
    count_to_normal,
    neg_log_p_of_z,
    normal_to_count,
    normal_to_t,
    z_of_neg_log_p,
)
from rfsstream.stats.special import log_complement, normal_isf_log

STATE = record(
    busy="f8",  # recent windows in which several points were expected
    gaps="f8",  # how many of those were empty
    silence="f8",  # empty windows in a row among them
)


def score(memory: Memory, seen: Observation) -> None:
    result, series = memory.result, seen.shape.series
    greatest = greatest_allowed = observed = 0.0
    scored = 0
    for index in range(series):
        residual = seen.residuals[index]
        observed += residual.expected + residual.error
        if residual.scored:
            scored += 1
            neg_log_p = neg_log_p_of_z(residual.z) + (math.log(2) if residual.one_tailed else 0.0)
            greatest = max(greatest, neg_log_p)
            if is_allowed(seen.options, True, residual.error, residual.effect):
                greatest_allowed = max(greatest_allowed, neg_log_p)
    if scored:
        result.neg_log_p = _greatest_of(greatest, scored)
        result.allowed_neg_log_p = _greatest_of(greatest_allowed, scored)
    result.allowed_factor = 0.5 if seen.options.count_side else 1.0
    expected = expected_total(seen.residuals, series)
    if seen.window.empty and expected >= BUSY_COUNT:
        result.bound = _silence_p_value(view(memory.state, STATE, 1)[0])
    else:
        result.bound = expected / observed if observed > expected else 1.0  # Markov's inequality


def learn(memory: Memory, seen: Observation) -> None:
    state = view(memory.state, STATE, 1)[0]
    busy = expected_total(seen.residuals, seen.shape.series) >= BUSY_COUNT
    if not seen.window.empty:
        state.gaps = state.gaps * (1 - 1 / SILENCE_MEMORY) + state.silence
        state.busy = state.busy * (1 - 1 / SILENCE_MEMORY) + state.silence + busy
        state.silence = 0.0
    elif busy:
        state.silence += 1


def reset(memory: Memory, seen: Observation, reason: int) -> None:
    if reason != RESTARTED:
        view(memory.state, STATE, 1)[0].silence = 0.0


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    """The most unusual series, and the counts that this check would accept."""
    series = seen.shape.series
    chosen, largest = 0, -1.0
    for index in range(series):
        residual = seen.residuals[index]
        allowed = is_allowed(seen.options, True, residual.error, residual.effect)
        if allowed and abs(residual.z) > largest:
            chosen, largest = index, abs(residual.z)
    residual = seen.residuals[chosen]
    observed = np.rint(residual.expected + residual.error)
    low, high = _count_range(residual, memory.result.threshold + math.log(series))
    high = max(min(high, np.floor(residual.expected * series / seen.options.alpha)), low)  # Markov
    if memory.result.is_cause:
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
    details[OBSERVED], details[EXPECTED] = observed, residual.expected
    details[LOW], details[HIGH] = low, high
    if not seen.shape.features:
        details[FEATURE] = chosen


@kernel
def _greatest_of(neg_log_p: float, series: int) -> float:
    """Allow for having picked the most unusual of several series (Šidák)."""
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
def _count_range(residual: Record, neg_log_p: float) -> tuple[float, float]:
    """The lowest and highest counts whose nominal −log p is less than this."""
    mean, variance = residual.expected, residual.variance
    t = normal_to_t(z_of_neg_log_p(neg_log_p), residual.df)
    low = np.ceil(normal_to_count(-t, mean, variance))
    if low == 0:
        one_tailed = normal_to_t(normal_isf_log(-neg_log_p), residual.df)
        t = min(t, max(one_tailed, -count_to_normal(0.0, mean, variance)))
    return low, max(np.floor(normal_to_count(t, mean, variance)), low)


CHECK = Check(
    COUNT_CHECK,
    score,
    explain,
    learn,
    reset,
    kinds=("points", "counts"),
    state_type=STATE,
    state_count=lambda shape: 1,
    needs_all_features=False,
    always_explained=True,
)
