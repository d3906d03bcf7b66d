"""A baseline as a whole: measure a window against it, learn from the window, or replace it."""

import math

from rfsstream.detectors.calibrated.compiling import kernel
from rfsstream.detectors.calibrated.constants import (
    FEWEST_COMPARED,
    WARM_UP_WINDOWS,
    WILD_VARIANCE_RATIO,
)
from rfsstream.detectors.calibrated.forecast import counts, features, scatter, season
from rfsstream.detectors.calibrated.state import CANDIDATE, CURRENT, FIRST_FEATURE, SPREAD, State
from rfsstream.detectors.calibrated.workspace import NO_SLOT, WindowValues, Workspace


@kernel
def measure_window(state: State, work: Workspace, window: WindowValues, which: int) -> None:
    """Fill in the residuals against one of the baselines. No state changes."""
    channels, residuals = state.channels[which], work.residuals[which]
    values, shape = window.values, work.shape
    for index in range(len(residuals)):
        residuals[index].measured = residuals[index].scored = False
    for index in range(shape.series):
        channel, residual = channels[index], residuals[index]
        count = float(len(values)) if shape.features else values[0, index]
        residual.profile, residual.dispersion, visits = 1.0, 1.0, math.inf
        if window.slot != NO_SLOT:
            ready = state.key.ready
            place = season.nearest_visited(state.slots, window.slot) if ready else window.slot
            slot = state.slots[place, index]
            residual.profile = season.count_profile(slot, count / counts.count_level(channel))
            residual.dispersion, visits = 1.0 + slot.dispersion, max(float(slot.visits), 1.0)
        counts.measure_count(channel, residual, count, visits, window.exposure)
        if window.slot != NO_SLOT:
            slot = state.slots[window.slot, index]
            disputed = not state.key.ready and season.contradicts_first_visit(slot, count)
            residual.measured &= slot.visits > 0 and not disputed
    if not (shape.features and len(values)):
        return
    own, found = channels[FIRST_FEATURE:SPREAD], residuals[FIRST_FEATURE:SPREAD]
    # At first the offsets may hold the wild start that the candidate is there to escape.
    seasonal = window.slot != NO_SLOT and (which == CURRENT or state.key.filled >= WARM_UP_WINDOWS)
    for j in range(shape.features):
        found[j].expected = own[j].level if own[j].seen >= 1 else features.feature_mean(values, j)
        if seasonal:
            slot = state.slots[window.slot, FIRST_FEATURE + j]
            found[j].expected += season.seasonal_offset(state.shrinkage[j], slot)
    varying = features.factorise(own, found, state.covariances[which], work.factor)
    if not window.complete:
        features.measure_incomplete(values, own, found, work.factor)
        return
    features.decorrelate(values, found, work.factor, varying, work.decorrelated, work.huber_weights)
    features.measure_means(values, own, found, work.decorrelated, work.huber_weights)
    if len(values) > 1 and scatter.measure_spread(channels, residuals, shape.features, len(values)):
        scatter.measure_farthest(channels, residuals, work.decorrelated, len(values))


@kernel
def learn_window(state: State, work: Workspace, window: WindowValues, which: int) -> None:
    """Learn from the window that `measure_window` measured last."""
    channels, residuals = state.channels[which], work.residuals[which]
    values, shape, memory = window.values, work.shape, season.level_memory(window.period)
    for index in range(shape.series):
        if residuals[index].measured:
            counts.learn_count(channels[index], residuals[index], memory)
    if not (shape.features and len(values) and window.complete):
        return
    share = 1.0
    if len(values) > 1:
        share = scatter.scatter_share(residuals[SPREAD])
        scatter.learn_scatter(channels, residuals, shape.features, len(values), share, memory)
    own, found = channels[FIRST_FEATURE:SPREAD], residuals[FIRST_FEATURE:SPREAD]
    covariance = state.covariances[which]
    features.learn_features(values, own, found, covariance, work.huber_weights, share, memory)


@kernel
def started_wild(state: State, work: Workspace) -> bool:
    """Whether the candidate, which skipped the key's first windows, is far more precise."""
    series, covariances = work.shape.series, state.covariances
    for index in range(series + work.shape.features):
        current, candidate = work.residuals[CURRENT, index], work.residuals[CANDIDATE, index]
        if not state.channels[CANDIDATE, index].seen >= FEWEST_COMPARED:
            continue
        if candidate.measured and current.variance > WILD_VARIANCE_RATIO * candidate.variance:
            return True
        j = index - series
        cell = j * (j + 3) // 2  # on the diagonal
        if (
            j >= 0
            and covariances[CURRENT, cell] > WILD_VARIANCE_RATIO * covariances[CANDIDATE, cell]
        ):
            return True
    return False


@kernel
def clear(state: State, which: int) -> None:
    for cell in range(state.covariances.shape[1]):
        state.covariances[which, cell] = 0.0
    for index in range(state.channels.shape[1]):
        channel = state.channels[which, index]
        channel.seen = channel.level = channel.squared_error = channel.sampling = 0.0
        channel.excess_scale = channel.mean_profile = channel.within_variance = 0.0
        channel.mean_log_count = channel.age = channel.support = 0.0


@kernel
def adopt_candidate(state: State) -> None:
    for cell in range(state.covariances.shape[1]):
        state.covariances[CURRENT, cell] = state.covariances[CANDIDATE, cell]
    for index in range(state.channels.shape[1]):
        state.channels[CURRENT, index] = state.channels[CANDIDATE, index]
    clear(state, CANDIDATE)
