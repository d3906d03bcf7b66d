"""A baseline as a whole: read a window against it, learn from the window, or replace it."""

import math

from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.counts import (
    count_level,
    learn_count,
    read_count,
    relative_variance,
)
from rfsstream.detectors.calibrated.points import (
    feature_mean,
    learn_points,
    read_points,
    shift_share,
)
from rfsstream.detectors.calibrated.season import (
    NO_SLOT,
    contradicts_first_visit,
    count_profile,
    learn_count_slot,
    learn_echo,
    learn_feature_slot,
    learn_wobble,
    mean_memory,
    nearest_visited,
    seasonal_offset,
    slot_memory,
)
from rfsstream.detectors.calibrated.state import (
    CANDIDATE,
    CURRENT,
    WARM_UP_WINDOWS,
    Records,
    State,
    Window,
    Workspace,
)
from rfsstream.stats.arrays import Floats

_DRIFTED = 1.5  # in standard deviations of the drift
_OLD_MEAN_WEIGHT = 2.0  # in windows
_FEWEST_COMPARED = 4
_POLLUTED = 12.0  # a variance this many times the candidate's shows a wild start


@inner
def read_window(own: State, work: Workspace, window: Window, which: int) -> None:
    """Fill in the readings for one of the baselines. No state changes."""
    channels, readings = own.channels[which], work.readings[which]
    values, slot, features = window.values, window.slot, len(work.factor)
    for index in range(len(readings)):
        readings[index].measured = readings[index].judged = False
    for index in range(work.series):
        channel, reading = channels[index], readings[index]
        count = float(len(values)) if features else values[0, index]
        reading.profile, reading.wobble, visits = 1.0, 1.0, math.inf
        if slot != NO_SLOT:
            place = own.slots[nearest_visited(own.slots, slot) if own.keys.ready else slot, index]
            reading.profile = count_profile(place, count / count_level(channel))
            reading.wobble, visits = 1.0 + place.wobble, max(float(place.visits), 1.0)
        read_count(channel, reading, count, visits, window.exposure)
        if slot != NO_SLOT:
            place = own.slots[slot, index]
            disputed = not own.keys.ready and contradicts_first_visit(place, count)
            reading.measured &= place.visits > 0 and not disputed
    if features and len(values):
        for j in range(features):
            channel = channels[1 + j]
            expected = channel.mean if channel.seen >= 1 else feature_mean(values, j)
            # At first the offsets may hold the wild start that the candidate is there to escape.
            if slot != NO_SLOT and (which == CURRENT or own.keys.filled >= WARM_UP_WINDOWS):
                expected += seasonal_offset(own.channels[CURRENT, 1 + j], own.slots[slot, 1 + j])
            readings[1 + j].expected = expected
        covariance = own.covariances[which]
        read_points(values, channels, readings, covariance, work.factor, work.residuals, work.pulls)


@inner
def learn_window(own: State, work: Workspace, window: Window, which: int) -> None:
    """Learn from the window that `read_window` read last."""
    channels, readings = own.channels[which], work.readings[which]
    memory = mean_memory(window.period)
    for index in range(work.series):
        if readings[index].measured:
            learn_count(channels[index], readings[index], memory)
    if len(work.factor) and len(window.values):
        learn_points(window.values, channels, readings, own.covariances[which], work.pulls, memory)


@inner
def learn_season(own: State, work: Workspace, window: Window) -> None:
    """Learn the window's slot, before the baseline learns from the same readings."""
    channels, readings, places = (
        own.channels[CURRENT],
        work.readings[CURRENT],
        own.slots[window.slot],
    )
    memory, in_run = slot_memory(window.period), own.keys.run > 1
    for index in range(work.series):
        level = count_level(channels[index]) if own.keys.ready else 1.0
        if not in_run:
            learn_wobble(own.slots[:, index], window, readings[index])
        learn_count_slot(places[index], readings[index], level, memory, in_run)
    if not (len(work.factor) and len(window.values) and channels[1].seen >= 1):
        return
    share = shift_share(readings)
    for index in range(work.series, len(places)):
        channel, reading, place = channels[index], readings[index], places[index]
        deviation = seasonal_offset(channel, place) + share * reading.shift
        learn_echo(channel, place, deviation, mean_memory(window.period))
        learn_feature_slot(place, deviation, memory)


@inner
def started_wild(own: State, work: Workspace) -> bool:
    """Whether the candidate, which skipped the key's first windows, is far more precise."""
    channels, covariances = own.channels[CANDIDATE], own.covariances
    for index in range(len(channels) - 2):
        current, candidate = work.readings[CURRENT, index], work.readings[CANDIDATE, index]
        if not channels[index].seen >= _FEWEST_COMPARED:
            continue
        if candidate.measured and current.variance > _POLLUTED * candidate.variance:
            return True
        j = index - work.series
        diagonal = j * (j + 3) // 2
        if j >= 0 and covariances[CURRENT, diagonal] > _POLLUTED * covariances[CANDIDATE, diagonal]:
            return True
    return False


@inner
def clear(channels: Records, covariance: Floats) -> None:
    for cell in range(len(covariance)):
        covariance[cell] = 0.0
    for index in range(len(channels)):
        channel = channels[index]
        channel.seen = channel.mean = channel.error = channel.sampling = channel.size = 0.0
        channel.inner = channel.age = channel.support = channel.drift = channel.persistence = 0.0
        channel.waiting = channel.settled = channel.echo = channel.echo_size = 0.0


@inner
def clear_season(own: State, first_channel: int) -> None:
    """Forget the season, for this channel and those after it."""
    for index in range(first_channel, own.slots.shape[1]):
        own.channels[CURRENT, index].echo = own.channels[CURRENT, index].echo_size = 0.0
        for slot in range(len(own.slots)):
            place = own.slots[slot, index]
            place.visits = place.strays = 0
            place.value = place.stray = place.wobble = 0.0


@inner
def open_candidate(own: State) -> None:
    clear(own.channels[CANDIDATE], own.covariances[CANDIDATE])


@inner
def relearn_means(own: State, work: Workspace) -> None:
    """Let the means that have drifted find their new values. The variances are kept."""
    channels, readings = own.channels[CURRENT], work.readings[CURRENT]
    features_drifted = False
    for index in range(work.series, len(channels) - 2):
        features_drifted |= readings[index].judged and abs(readings[index].drift_z) > _DRIFTED
    for index in range(len(channels) - 1):
        drifted = readings[index].judged and abs(readings[index].drift_z) > _DRIFTED
        # Each feature's channel depends on the features before it, so they start again together.
        if features_drifted if work.series <= index < len(channels) - 2 else drifted:
            weight = _OLD_MEAN_WEIGHT
            if index < work.series:  # one window says little about the level of a bursty count
                weight = min(max(weight, 10 * relative_variance(channels[index])), 50.0)
            channels[index].age = min(channels[index].age, weight)
        channels[index].drift = 0.0


@inner
def adopt_candidate(own: State) -> None:
    """Replace the baseline, but for what a change of level leaves true."""
    for cell in range(own.covariances.shape[1]):
        own.covariances[CURRENT, cell] = own.covariances[CANDIDATE, cell]
    for index in range(own.channels.shape[1]):
        current, candidate = own.channels[CURRENT, index], own.channels[CANDIDATE, index]
        candidate.persistence = candidate.waiting = candidate.settled = current.settled
        candidate.echo, candidate.echo_size = current.echo, current.echo_size
        own.channels[CURRENT, index] = candidate
    open_candidate(own)
