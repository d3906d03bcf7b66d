"""`drift`: a small lasting shift in the count, the location or the spread.

Each channel has an EWMA of its clipped, standardised errors, which is tested against a variance
that allows for their autocorrelation.
"""

import math

from rfsstream.detectors.calibrated.checks.interface import (
    REPLACED,
    RESTARTED,
    SHIFTED,
    Check,
    Memory,
    Observation,
    is_allowed,
)
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel, record, view
from rfsstream.detectors.calibrated.constants import (
    AUTOCOVARIANCE_PRIOR,
    BURSTY_MEAN_WEIGHT,
    DRIFT_CLIP,
    DRIFT_WEIGHT,
    DRIFT_YOUTH,
    DRIFTED,
    OLD_MEAN_WEIGHT,
    VARIANCE_MEMORY,
)
from rfsstream.detectors.calibrated.forecast.channel import smoothing_weight
from rfsstream.detectors.calibrated.forecast.counts import relative_variance
from rfsstream.detectors.calibrated.state import Shape
from rfsstream.detectors.contract import DIRECTION, EXPECTED, FEATURE, OBSERVED, CheckSpec
from rfsstream.stats.arrays import Floats
from rfsstream.stats.special import log_chi2_sf

_SPEC = CheckSpec(
    "drift",
    (
        "{feature} has drifted {direction}: about {observed} lately, expected {expected}",
        "the number of points has drifted {direction}: "
        "about {observed} lately, expected {expected}",
        "the spread of the points has drifted {direction}",
        "recent windows have drifted from the baseline",
    ),
)

# For each channel.
STATE = record(
    ewma="f4",
    autocovariance="f4",  # the mean product of a standardised error and the EWMA before it
    recent_autocovariance="f4",  # the same, a few windows ago
    settled_autocovariance="f4",  # and a few before that: a shift must not explain itself away
)
_UPDATE = record(increment="f8", ewma="f8", z="f8")

_VARIANCE = DRIFT_WEIGHT / (2 - DRIFT_WEIGHT)  # of the EWMA, if windows are independent


def score(memory: Memory, seen: Observation) -> None:
    updates = view(memory.scratch, _UPDATE, len(seen.channels))
    _update(view(memory.state, STATE, len(updates)), updates, seen)
    squares = allowed_squares = scored = 0.0
    for index in range(_spread_channel(seen.shape) + 1):
        if seen.residuals[index].scored:
            scored += 1
            squares += updates[index].z ** 2
            if seen.options.filtered and _is_allowed(seen, index, updates[index]):
                allowed_squares += updates[index].z ** 2
    if scored:
        memory.result.neg_log_p = -log_chi2_sf(squares, scored)
        if seen.options.filtered:
            memory.result.allowed_neg_log_p = -log_chi2_sf(allowed_squares, scored)


def learn(memory: Memory, seen: Observation) -> None:
    states = view(memory.state, STATE, len(seen.channels))
    updates = view(memory.scratch, _UPDATE, len(states))
    for index in range(len(states)):
        state, update = states[index], updates[index]
        if seen.residuals[index].scored and seen.key.run <= 1:
            windows = seen.channels[index].seen + AUTOCOVARIANCE_PRIOR
            weight = smoothing_weight(windows, VARIANCE_MEMORY)
            state.autocovariance += weight * (update.increment * state.ewma - state.autocovariance)
        state.ewma = update.ewma
        if seen.key.turn == 0 and not seen.key.run:
            state.settled_autocovariance = state.recent_autocovariance
            state.recent_autocovariance = state.autocovariance


def reset(memory: Memory, seen: Observation, reason: int) -> None:
    states = view(memory.state, STATE, len(seen.channels))
    if reason == SHIFTED:
        _relearn_levels(view(memory.scratch, _UPDATE, len(states)), seen)
    for index in range(_spread_channel(seen.shape) + 1 if reason == SHIFTED else len(states)):
        state = states[index]
        state.ewma = 0.0
        if reason == RESTARTED:
            state.settled_autocovariance = 0.0
        if reason in (RESTARTED, REPLACED):
            state.autocovariance = state.recent_autocovariance = state.settled_autocovariance


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    updates, series = view(memory.scratch, _UPDATE, len(seen.channels)), seen.shape.series
    chosen, largest = 0, -1.0
    for index in range(_spread_channel(seen.shape) + 1):
        allowed = seen.residuals[index].scored and _is_allowed(seen, index, updates[index])
        if allowed and abs(updates[index].z) > largest:
            chosen, largest = index, abs(updates[index].z)
    residual, ewma = seen.residuals[chosen], updates[chosen].ewma
    details[DIRECTION] = math.copysign(1.0, ewma)
    if chosen == _spread_channel(seen.shape):
        return
    lately = residual.expected + ewma * math.sqrt(residual.variance)
    details[OBSERVED] = max(lately, 0.0) if chosen < series else lately
    details[EXPECTED] = residual.expected
    if chosen >= series:
        details[FEATURE] = chosen - series
    elif not seen.shape.features:
        details[FEATURE] = chosen


@kernel
def _spread_channel(shape: Shape) -> int:
    return shape.series + shape.features


@kernel
def _update(states: Records, updates: Records, seen: Observation) -> None:
    """Add the window to each channel's EWMA, in the updates only."""
    agreement = 0.0
    for index in range(len(states)):
        residual, ewma = seen.residuals[index], states[index].ewma
        if residual.scored:
            error = residual.error / math.sqrt(residual.variance)
            updates[index].increment = error = min(max(error, -DRIFT_CLIP), DRIFT_CLIP)
            agreement += ewma * (error - max(abs(ewma), DRIFTED) * math.copysign(0.5, ewma))
    # When an abrupt change ends, what it left in the EWMA must not prolong the incident.
    kept = 0.0 if seen.key.abrupt and agreement < 0 else 1 - DRIFT_WEIGHT
    for index in range(len(states)):
        state, update, channel = states[index], updates[index], seen.channels[index]
        if not seen.residuals[index].scored:
            update.ewma = state.ewma if kept else 0.0
            continue
        update.ewma = kept * state.ewma + DRIFT_WEIGHT * update.increment
        youth = (DRIFT_YOUTH / channel.age) ** 2
        weight = smoothing_weight(channel.seen + AUTOCOVARIANCE_PRIOR, 2 * VARIANCE_MEMORY)
        beyond_chance = max(state.settled_autocovariance - math.sqrt(_VARIANCE * weight), 0.0)
        carried = 2 * (1 - DRIFT_WEIGHT) / DRIFT_WEIGHT * beyond_chance
        update.z = update.ewma / math.sqrt(_VARIANCE * (1 + carried + youth))


@kernel
def _is_allowed(seen: Observation, index: int, update: Record) -> bool:
    options, residual, is_count = seen.options, seen.residuals[index], index < seen.shape.series
    watched = options.drift_of_count if is_count else options.drift_of_location
    if index == _spread_channel(seen.shape):
        watched = options.drift_of_spread
    effect = abs(update.ewma) * math.sqrt(residual.variance) * residual.unit
    return bool(watched and is_allowed(options, is_count, update.ewma, effect))


@kernel
def _relearn_levels(updates: Records, seen: Observation) -> None:
    """Let the levels that have drifted find their new values. The variances are kept."""
    series, spread = seen.shape.series, _spread_channel(seen.shape)
    # Each feature's channel depends on the features before it, so they start again together.
    features_drifted = False
    for index in range(series, spread):
        features_drifted |= seen.residuals[index].scored and abs(updates[index].z) > DRIFTED
    for index in range(spread + 1):
        channel = seen.channels[index]
        drifted = seen.residuals[index].scored and abs(updates[index].z) > DRIFTED
        if features_drifted if series <= index < spread else drifted:
            weight = OLD_MEAN_WEIGHT
            if index < series:  # one window says little about the level of a bursty count
                factor, most = BURSTY_MEAN_WEIGHT
                weight = min(max(weight, factor * relative_variance(channel)), most)
            channel.age = min(channel.age, weight)


CHECK = Check(
    _SPEC,
    score,
    explain,
    learn,
    reset,
    kinds=("points", "counts"),
    state_type=STATE,
    state_count=lambda shape: shape.channels,
    scratch_bytes=lambda shape, _: shape.channels * _UPDATE.itemsize,
    needs_all_features=False,
    cumulative=True,
)
