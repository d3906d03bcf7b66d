"""Where a window falls in the season."""

import math

import numpy as np

from rfsstream.detectors.calibrated.compiling import Record, kernel
from rfsstream.detectors.calibrated.constants import MOST_SLOTS, SHORTER_STEP, STEP_TOLERANCE
from rfsstream.detectors.calibrated.workspace import NO_SLOT

_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10_080)
_ROUND_STEPS = np.array([1, 2, 5, 10, 15, 30, *(60 * minutes for minutes in _MINUTES)], float)


def slots_needed(season: float | None, window: float | None) -> int:
    if season is None:
        return 0
    return min(max(round(season / window), 1), MOST_SLOTS) if window else MOST_SLOTS


@kernel
def _round_step(gap: float) -> float:
    """The round length of time that a gap stands for, given that timestamps jitter."""
    for step in _ROUND_STEPS:
        if abs(gap - step) < STEP_TOLERANCE * step:
            return float(step)
    return gap


@kernel
def window_time(key: Record, time: float) -> float:
    """A window without a time is taken to follow the last one."""
    return key.latest + key.step if math.isnan(time) and key.clocked else time


@kernel
def advance_clock(options: Record, key: Record, time: float) -> bool:
    """Note a window's time. True if the slots have changed their meaning."""
    if math.isnan(time):
        if not options.window:
            return False
        time = 0.0
    if not key.clocked:
        key.clocked, key.origin, key.latest, key.step = 1.0, time, time, options.window
        return bool(key.filled > 0)
    gap, key.latest = time - key.latest, time
    if options.window or not gap > 0 or (key.step and time - key.origin > options.season):
        return False
    # The step is the shortest gap in the first season, since windows may be missing.
    step = max(_round_step(gap), options.season / MOST_SLOTS)
    if not key.step:
        key.step = step
    elif step < SHORTER_STEP * key.step:
        key.step = step
        return True
    return False


@kernel
def windows_per_season(options: Record, key: Record) -> float:
    """1 if there is no season, or the step is not known yet."""
    return max(float(np.rint(options.season / key.step)), 1.0) if key.step > 0 else 1.0


@kernel
def seasons_elapsed(options: Record, key: Record, time: float) -> float:
    """Up to the middle of the window."""
    elapsed: float = (time - key.origin + key.step / 2) / options.season
    return elapsed


@kernel
def find_slot(options: Record, key: Record, time: float, capacity: int) -> int:
    if not (capacity and key.clocked):
        return NO_SLOT
    slots = min(windows_per_season(options, key), capacity)
    place = seasons_elapsed(options, key, time) % 1.0 * slots
    return int(place) if 0 <= place < capacity else 0
