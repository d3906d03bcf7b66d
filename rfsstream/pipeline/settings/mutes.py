"""The setting `mutes`: spans of event time, or public holidays, for the keys of a glob."""

from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Protocol

from msgspec import Struct

from rfsstream.detectors.contract import MONTH
from rfsstream.errors import InputError, SettingsError, suggest
from rfsstream.pipeline.decoding.times import parse_time
from rfsstream.pipeline.limits import EARLIEST_TIME, LATEST_TIME
from rfsstream.pipeline.settings.schema import MuteRule
from rfsstream.pipeline.timegrid import TimeGrid


class Schedule(Protocol):
    """When the keys that match a glob are muted."""

    @property
    def match(self) -> str: ...

    def end_of(self, start: float, stop: float) -> float | None:
        """The end of a muted span that holds the time `start`, or any after it before `stop`."""


class Mute(Struct, frozen=True, array_like=True):
    """From `start`, up to but not including `until`. One that a command made is stored as this."""

    match: str
    start: float
    until: float
    issued: float = 0.0  # when the command was given

    def end_of(self, start: float, stop: float) -> float | None:
        overlaps = start < self.until and (self.start <= start or self.start < stop)
        return self.until if overlaps else None


class Holidays:
    """A country's public holidays, each from midnight to midnight in `zone`."""

    def __init__(self, match: str, code: str, zone: tzinfo) -> None:
        self.match, self._zone = match, zone
        import holidays  # slow to load, and seldom needed

        country, _, region = code.strip().partition("-")
        country, countries = country.upper(), holidays.list_supported_countries()
        if country not in countries:
            raise SettingsError(
                f"holidays: there is no country {country!r}; give its ISO code, as in US, or add "
                "a region's, as in DE-BY"
            )
        regions = {name.upper(): name for name in countries[country]}
        if region and region.upper() not in regions:
            advice = suggest(region.upper(), regions) if regions else "leave the region out"
            raise SettingsError(f"holidays: {country} has no region {region!r}; {advice}")
        self._calendar = holidays.country_holidays(country, subdiv=regions.get(region.upper()))
        self._cached = lru_cache(maxsize=4096)(self._end_of)  # keys share their windows

    def end_of(self, start: float, stop: float) -> float | None:
        return self._cached(start, stop)

    def _end_of(self, start: float, stop: float) -> float | None:
        if not EARLIEST_TIME < start <= stop < LATEST_TIME:
            return None
        day = datetime.fromtimestamp(start, self._zone).date()
        while day not in self._calendar:
            if self._midnight(day := day + timedelta(1)) >= stop:
                return None
        return self._midnight(day + timedelta(1))

    def _midnight(self, day: date) -> float:
        return datetime(day.year, day.month, day.day, tzinfo=self._zone).timestamp()


def parse_mute(rule: MuteRule, zone: tzinfo, grid: TimeGrid | None) -> Schedule:
    frames = grid is not None and grid.frames
    try:
        if rule.holidays is None:
            if rule.start is None or rule.until is None:
                raise SettingsError("give both from and until, or else holidays")
            start = mute_time(rule.start, "from", zone, frames)
            return checked(Mute(rule.match, start, mute_time(rule.until, "until", zone, frames)))
        if rule.start is not None or rule.until is not None:
            raise SettingsError("give from and until, or holidays, and not both")
        if frames:
            raise SettingsError("holidays: frame numbers have no dates")
        if grid and grid.width >= MONTH:
            raise SettingsError("holidays: nearly every window of a month or more has one")
        return Holidays(rule.match, rule.holidays, zone)
    except SettingsError as error:
        raise SettingsError(f"in the mute for {rule.match!r}: {error}") from error


def mute_time(given: str | float, setting: str, zone: tzinfo, frames: bool) -> float:
    try:
        return parse_time(given, zone, frames)
    except InputError as error:
        raise SettingsError(f"{setting}: {error}") from error


def checked(mute: Mute) -> Mute:
    if not all(EARLIEST_TIME < time < LATEST_TIME for time in (mute.start, mute.until)):
        raise SettingsError("a mute's times must lie between the years 2 and 9997")
    if mute.until <= mute.start:
        raise SettingsError("a mute must end after it starts")
    return mute
