"""A baseline as a whole: read a window against it, learn from the window, or replace it."""

import math

from rfsstream.detectors.calibrated.channel import VARIANCE_MEMORY
from rfsstream.detectors.calibrated.counts import count_level, learn_count, read_count
from rfsstream.detectors.calibrated.points import learn_points, read_points, shift_share
from rfsstream.detectors.calibrated.season import (
    NO_SLOT,
    count_profile,
    learn_count_slot,
    learn_echo,
    learn_feature_slot,
    mean_memory,
    nearest_visited,
    seasonal_offset,
    slot_memory,
)
from rfsstream.detectors.calibrated.state import CANDIDATE, CURRENT, Records, Workspace
from rfsstream.stats.arrays import Floats, compiled

_POLLUTED = 12.0  # a variance this many times the candidate's shows a wild start


@compiled
def read_window(
    values: Floats,
    exposure: float,
    channels: Records,
    readings: Records,
    covariance: Floats,
    slots: Records,
    slot: int,
    ready: bool,
    work: Workspace,
) -> None:
    """Fill in the readings. No state changes."""
    features = len(work.factor)
    for index in range(len(readings)):
        readings[index].measured = readings[index].judged = False
    lender = nearest_visited(slots, slot) if ready and slot != NO_SLOT else slot
    for index in range(len(channels) - features - 2):
        channel, reading = channels[index], readings[index]
        count = float(len(values)) if features else values[0, index]
        profile, visits = 1.0, math.inf
        if slot != NO_SLOT:
            place = slots[lender, index]
            profile = count_profile(place, count / count_level(channel))
            visits = max(place.visits, 1.0)
        read_count(channel, reading, count, profile, visits, exposure)
        if slot != NO_SLOT and not slots[slot, index].visits > 0:
            reading.measured = False
    if features and len(values):
        for j in range(features):
            channel = channels[1 + j]
            expected = channel.mean if channel.seen >= 1 else values[:, j].mean()
            if slot != NO_SLOT:
                expected += seasonal_offset(channel, slots[slot, 1 + j])
            readings[1 + j].expected = expected
        read_points(values, channels, readings, covariance, work.factor, work.residuals, work.pulls)


@compiled
def learn_window(
    values: Floats,
    channels: Records,
    readings: Records,
    covariance: Floats,
    period: float,
    work: Workspace,
) -> None:
    """Learn from the window that `read_window` read last."""
    features, memory = len(work.factor), mean_memory(period)
    for index in range(len(channels) - features - 2):
        if readings[index].measured:
            learn_count(channels[index], readings[index], memory)
    if features and len(values):
        learn_points(values, channels, readings, covariance, work.pulls, memory)


@compiled
def learn_season(
    channels: Records,
    readings: Records,
    places: Records,
    series: int,
    period: float,
    ready: bool,
    in_run: bool,
) -> None:
    """Learn one slot of the season, before the baseline learns from the same readings."""
    memory = slot_memory(period)
    for index in range(series):
        level = count_level(channels[index]) if ready else 1.0
        learn_count_slot(places[index], readings[index], level, memory, in_run)
    if series == len(places) or not readings[series].measured:
        return
    share = shift_share(readings)
    for index in range(series, len(places)):
        channel, reading, place = channels[index], readings[index], places[index]
        deviation = seasonal_offset(channel, place) + share * reading.shift
        learn_echo(channel, place, deviation, max(VARIANCE_MEMORY, period))
        learn_feature_slot(place, deviation, memory)


@compiled
def started_wild(channels: Records, readings: Records, covariances: Floats, features: int) -> bool:
    """Whether the candidate, which skipped the key's first windows, is far more precise."""
    for index in range(channels.shape[1] - 2):
        current, candidate = readings[CURRENT, index], readings[CANDIDATE, index]
        comparable = candidate.measured and channels[CANDIDATE, index].seen >= 4
        if comparable and current.variance > _POLLUTED * candidate.variance:
            return True
    if features and channels[CANDIDATE, 1].seen >= 4:
        for j in range(features):
            cell = j * (j + 3) // 2
            if covariances[CURRENT, cell] > _POLLUTED * covariances[CANDIDATE, cell]:
                return True
    return False


@compiled
def clear(channels: Records, covariance: Floats) -> None:
    covariance[:] = 0.0
    for index in range(len(channels)):
        channel = channels[index]
        channel.seen = channel.mean = channel.error = channel.sampling = channel.size = 0.0
        channel.inner = channel.support = channel.drift = channel.persistence = 0.0
        channel.waiting = channel.settled = channel.echo = channel.echo_size = 0.0


@compiled
def open_candidate(channels: Records, covariances: Floats) -> None:
    """Start the candidate afresh, but for what a change of level leaves true."""
    clear(channels[CANDIDATE], covariances[CANDIDATE])
    for index in range(channels.shape[1]):
        current, candidate = channels[CURRENT, index], channels[CANDIDATE, index]
        candidate.persistence = candidate.waiting = candidate.settled = current.settled
        candidate.echo, candidate.echo_size = current.echo, current.echo_size


@compiled
def adopt_candidate(channels: Records, covariances: Floats) -> None:
    for cell in range(covariances.shape[1]):
        covariances[CURRENT, cell] = covariances[CANDIDATE, cell]
    for index in range(channels.shape[1]):
        channels[CURRENT, index] = channels[CANDIDATE, index]
    open_candidate(channels, covariances)
