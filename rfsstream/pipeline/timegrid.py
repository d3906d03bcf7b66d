"""Durations, time zones, and the grid that cuts time into windows."""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from rfsstream.errors import SettingsError
from rfsstream.stats.arrays import Floats, Ints

HOUR, DAY, WEEK = 3600, 86_400, 604_800
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": HOUR, "d": DAY, "w": WEEK}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|min|[smhdw])\s*"
_EPOCH = datetime(1970, 1, 1)
_FIRST_MONDAY = 4 * DAY
_MICRO = 1_000_000


def is_bare_number(duration: str | float) -> bool:
    return re.fullmatch(r"\d+(\.\d+)?", str(duration).strip()) is not None


def parse_duration(duration: str | float, setting: str) -> float:
    """Seconds in a text such as `90s`, `1h30m` or `1w`. A bare number is taken as it is."""
    text = str(duration).strip()
    if is_bare_number(text):
        return float(text)
    if not re.fullmatch(f"(?:{_PART})+", text):
        raise SettingsError(
            f"{setting}: {text!r} is not a duration; write it as in 500ms, 30s, 15m, 1h, 1d or 1w"
        )
    return sum(float(amount) * _UNITS[unit] for amount, unit in re.findall(_PART, text))


def parse_zone(name: str) -> tzinfo:
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise SettingsError(
            f"timezone: {name!r} is unknown; use a name such as UTC or America/New_York"
        ) from error


def rfc3339(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")


def wall_clock(time: float, zone: tzinfo) -> float:
    """The instant as seconds on the zone's wall clock."""
    offset = datetime.fromtimestamp(time, zone).utcoffset()
    return time + (offset.total_seconds() if offset else 0.0)


class TimeGrid:
    """Numbered windows of one width, in a time zone or over frame numbers.

    Windows of up to an hour are all equally long. Longer ones follow the wall clock, so a day
    starts at local midnight and may last 23 or 25 hours. Weeks start on Monday.
    """

    def __init__(self, window: str | float, zone: tzinfo = UTC) -> None:
        self.width = parse_duration(window, "window")
        if not 0.001 <= self.width <= 3660 * DAY:
            raise SettingsError(f"window: {window!r} must be between 1ms and ten years")
        self.frames = is_bare_number(window)
        self.zone = UTC if self.frames else zone
        # Whole microseconds, so that a point on a boundary falls on the same side everywhere.
        self._step = round(self.width * _MICRO)
        self._origin = _FIRST_MONDAY * _MICRO if not self.frames and self.width % WEEK == 0 else 0
        self._even = self.zone is UTC or self.width <= HOUR
        if self._even:
            reference = datetime(2025, 1, 1, tzinfo=UTC).timestamp()
            self._origin -= round(wall_clock(reference, self.zone) - reference) * _MICRO
        self.start = lru_cache(maxsize=4096)(self._start)

    def _start(self, index: int) -> float:
        micros = self._origin + index * self._step
        if self._even:
            return micros / _MICRO
        return (_EPOCH + timedelta(microseconds=micros)).replace(tzinfo=self.zone).timestamp()

    def index(self, time: float) -> int:
        """The number of the window that holds `time`."""
        index = (round(time * _MICRO) - self._origin) // self._step
        if not self._even:
            while self.start(index) > time:
                index -= 1
            while self.start(index + 1) <= time:
                index += 1
        return index

    def indices(self, times: Floats) -> Ints:
        """`index` for an array."""
        guesses: Ints = (np.rint(times * _MICRO).astype(np.int64) - self._origin) // self._step
        if self._even:
            return guesses
        reach = math.ceil(DAY / self.width)  # no zone is a day away from UTC
        near = np.unique(np.unique(guesses)[:, None] + np.arange(-reach, reach + 1))
        starts = np.array([self.start(index) for index in near.tolist()])
        return near[np.searchsorted(starts, times, side="right") - 1]

    def exposure(self, index: int) -> float:
        """The window's length over the usual length."""
        return 1.0 if self._even else (self.start(index + 1) - self.start(index)) / self.width

    def name(self, index: int) -> str:
        """The window's start, as it appears in ids."""
        start = self.start(index)
        return f"{start:.15g}" if self.frames else rfc3339(start)
