"""Where a window falls in the season, and what each place in it has shown."""

import math

import numpy as np

from rfsstream.detectors.calibrated.channel import MEAN_MEMORY, clipped_error, gain
from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.state import Record, Records, Window

MOST_SLOTS = 336  # a week of half hours
NO_SLOT = -1

_SEASONS_REMEMBERED = 10.0
_WOBBLE_GAIN = 0.03
_STEADY_COUNT = 5.0  # smaller counts are too lumpy to show how steady they are
_CONTRADICTION = 6.0  # as a ratio of counts
_LARGEST_PROFILE = 1e18  # a rising profile lowers the level, which raises it again: this ends that
_FAR = 2.5  # in standard deviations
_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10_080)
_ROUND_STEPS = np.array([1, 2, 5, 10, 15, 30, *(60 * minutes for minutes in _MINUTES)], float)


def slots_needed(season: float | None, window: float | None) -> int:
    if season is None:
        return 0
    return min(max(round(season / window), 1), MOST_SLOTS) if window else MOST_SLOTS


@inner
def _round_step(gap: float) -> float:
    """The round length of time that a gap stands for, given that timestamps jitter."""
    for step in _ROUND_STEPS:
        if abs(gap - step) < 0.14 * step:
            return float(step)
    return gap


@inner
def window_time(key: Record, time: float) -> float:
    """A window without a time is taken to follow the last one."""
    return key.latest + key.step if math.isnan(time) and key.clocked else time


@inner
def advance_clock(rules: Record, key: Record, time: float) -> bool:
    """Note a window's time. True if the slots have changed their meaning."""
    if math.isnan(time):
        if not rules.window:
            return False
        time = 0.0
    if not key.clocked:
        key.clocked, key.origin, key.latest, key.step = 1.0, time, time, rules.window
        return bool(key.filled > 0)
    gap, key.latest = time - key.latest, time
    if rules.window or not gap > 0 or (key.step and time - key.origin > rules.season):
        return False
    # The step is the shortest gap in the first season, since windows may be missing.
    step = max(_round_step(gap), rules.season / MOST_SLOTS)
    if not key.step:
        key.step = step
    elif step < 0.7 * key.step:
        key.step = step
        return True
    return False


@inner
def windows_per_season(rules: Record, key: Record) -> float:
    """1 if there is no season, or the step is not known yet."""
    return max(float(np.rint(rules.season / key.step)), 1.0) if key.step > 0 else 1.0


@inner
def seasons_elapsed(rules: Record, key: Record, time: float) -> float:
    """Up to the middle of the window."""
    elapsed: float = (time - key.origin + key.step / 2) / rules.season
    return elapsed


@inner
def find_slot(rules: Record, key: Record, time: float, capacity: int) -> int:
    if not (capacity and key.clocked):
        return NO_SLOT
    slots = min(windows_per_season(rules, key), capacity)
    place = seasons_elapsed(rules, key, time) % 1.0 * slots
    return int(place) if 0 <= place < capacity else 0


@inner
def nearest_visited(slots: Records, slot: int) -> int:
    """The slot itself, or the last one before it that has a count to lend."""
    for earlier in range(slot, -1, -1):
        if slots[earlier, 0].visits > 0:
            return earlier
    return slot


@inner
def mean_memory(period: float) -> float:
    """Means must move slowly enough not to follow the season itself."""
    return max(MEAN_MEMORY, 2 * period)


@inner
def slot_memory(period: float) -> float:
    return _SEASONS_REMEMBERED * min(max(period / MOST_SLOTS, 1.0), 1000.0)


@inner
def count_profile(slot: Record, count: float) -> float:
    """The slot's usual count. `count` is the window's, on the same scale."""
    value: float = slot.value
    # Of two visits that disagree, either may have been the odd one.
    if slot.visits == 1 and abs(count - value - slot.stray) < abs(count - value):
        value += slot.stray
    return max(value, 0.0) + 0.5 / max(slot.visits, 1.0)  # a few zeros do not prove a rate of 0


@inner
def contradicts_first_visit(slot: Record, count: float) -> bool:
    """Whether a count is so far from the slot's only one that they cannot both be normal."""
    low, high = min(count, slot.value), max(count, slot.value)
    return bool(slot.visits == 1 and high > _CONTRADICTION * (low + _STEADY_COUNT))


@inner
def _on_profile_scale(count: float, level: float) -> float:
    return min(count / level, _LARGEST_PROFILE)


@inner
def learn_count_slot(
    slot: Record, reading: Record, level: float, memory: float, in_run: bool
) -> None:
    count = _on_profile_scale(reading.expected + reading.error, level)
    gap = count - slot.value
    if slot.visits == 1 and abs(gap - slot.stray) < abs(gap):
        slot.value += (gap + slot.stray) / 2
        slot.visits, slot.stray, slot.strays = 2, 0, 0
        return
    far = slot.visits > 0 and reading.judged and abs(reading.z) > _FAR
    if far or contradicts_first_visit(slot, count):
        slot.strays = slot.strays + 1 if gap * slot.stray > 0 else 1
        slot.stray += (gap - slot.stray) / slot.strays
        if slot.strays >= min(max(slot.visits, 2), 3):  # the rhythm itself has changed here
            slot.value += slot.stray
            slot.visits, slot.stray, slot.strays = 2, 0, 0
            return
        if in_run or slot.visits == 1:
            return
        gap = _on_profile_scale(reading.expected + clipped_error(reading), level) - slot.value
    else:
        slot.stray, slot.strays = 0, 0
    slot.value += gain(float(slot.visits), memory) * gap
    slot.visits = int(min(slot.visits + 1, 2 * memory))


@inner
def learn_wobble(slots: Records, window: Window, reading: Record) -> None:
    """Learn that some hours are less steady than others. Neighbouring slots share the evidence."""
    if not (reading.judged and reading.expected >= _STEADY_COUNT):
        return
    wobble = reading.wobble * min(reading.error**2 / reading.variance, 9.0) - 1
    wobble = min(max(wobble, -1.0), 9.0)
    used = int(window.period) if window.period < len(slots) else len(slots)
    reach = min(used // 24, 2)
    for slot in range(max(window.slot - reach, 0), min(window.slot + reach + 1, len(slots))):
        place = slots[slot]
        place.wobble = max(place.wobble + _WOBBLE_GAIN * (wobble - place.wobble), -0.6)


@inner
def seasonal_offset(channel: Record, slot: Record) -> float:
    """The slot's offset for a feature, scaled by how well such offsets have forecast."""
    if not channel.echo > 0:
        return 0.0
    offset: float = slot.value * min(channel.echo / channel.echo_size, 1.0)
    return offset


@inner
def learn_echo(channel: Record, slot: Record, deviation: float, memory: float) -> None:
    weight = gain(channel.seen, memory)
    channel.echo += weight * (slot.value * deviation - channel.echo)
    channel.echo_size += weight * (np.float64(slot.value) ** 2 - channel.echo_size)


@inner
def learn_feature_slot(slot: Record, deviation: float, memory: float) -> None:
    deviation = min(max(deviation, -1e30), 1e30)  # slots hold single-precision numbers
    slot.value += gain(float(slot.visits), memory) * (deviation - slot.value)
    slot.visits = int(min(slot.visits + 1, 2 * memory))
