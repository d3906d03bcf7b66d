"""Where a window falls in the season."""

import math

import numpy as np

from rfsstream.detectors.calibrated.compiling import Record, kernel
from rfsstream.detectors.calibrated.constants import MOST_SLOTS, SHORTER_STEP, STEP_TOLERANCE
from rfsstream.detectors.contract import MONTH

_DAY = 86_400.0
_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10_080)
_ROUND_STEPS = np.array(
    [1, 2, 5, 10, 15, 30, *(60 * minutes for minutes in _MINUTES), MONTH, 3 * MONTH], float
)


def slots_needed(season: float, step: float) -> int:
    """Enough for every window of a season. On the calendar, each month has room for 31 days."""
    on_calendar = season % MONTH == 0 and step <= _DAY
    return max(round((31 * _DAY * season / MONTH if on_calendar else season) / step), 1)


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
def _month_start(month: int) -> float:
    """In seconds, for a month that is counted from January 1970."""
    # Counted from March, a year has its leap day last, and its months a regular pattern.
    year, from_march = divmod(month + 1970 * 12 - 2, 12)
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * from_march + 2) // 5
    return (days - 719_468) * _DAY


@kernel
def _calendar_place(options: Record, key: Record, time: float) -> tuple[float, float]:
    months, middle = np.rint(options.season / MONTH), time + key.step / 2
    if key.step >= MONTH:  # a month's row may be dated by its first day or by its last
        middle = time + _DAY / 2
    month = int(min(max(middle / MONTH, -3e4), 1e5)) - 2
    for _ in range(4):
        month += _month_start(month + 1) <= middle
    within, length = middle - _month_start(month), _month_start(month + 1) - _month_start(month)
    if key.step > _DAY or not key.step:
        share = 0.5 if key.step >= MONTH else within / length
        return (month % months + share) / months, windows_per_season(options, key)
    if months < 12 and within >= length - _DAY:  # the ends of months are alike, whatever their date
        within += 31 * _DAY - length
    return (month % months + within / (31 * _DAY)) / months, np.rint(months * 31 * _DAY / key.step)


@kernel
def find_place(options: Record, key: Record, time: float) -> tuple[float, float]:
    """How far through the season the window is, from 0 to 1, and how many places that has."""
    if options.season % MONTH == 0:
        phase, places = _calendar_place(options, key, time)
    else:
        phase, places = seasons_elapsed(options, key, time) % 1.0, windows_per_season(options, key)
    return (phase if 0 <= phase < 1 else 0.0), max(places, 1.0)


@kernel
def slot_at(phase: float, places: float, capacity: int) -> int:
    slot = phase * min(places, capacity)
    return int(slot) if 0 <= slot < capacity else 0
