"""Reading one record's time, as `files.dates` reads a column of them."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any

from rfsstream.detectors.contract import MONTH
from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.dates import (
    CLOCK,
    COMPACT,
    EPOCH_UNITS_FROM,
    TIME_PARTS,
    ZONE_HOURS,
    parse_date,
)

_LONGEST = 100
_CLOCK = re.compile(CLOCK)
_COMPACT = [(re.compile(old), re.sub(r"\$\{(\d)\}", r"\\g<\1>", new)) for old, new in COMPACT]
_DIGITS = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))(\d{4}|\d{6})?")
_YEAR_OR_MONTH = re.compile(r"((?:1[5-9]|20)\d\d)(0[1-9]|1[0-2])?")
_MILLISECONDS_FROM = EPOCH_UNITS_FROM[0]


def parse_time(value: str | float | date, zone: tzinfo = UTC, frames: bool = False) -> float:
    """Seconds since 1970, or the frame number. A time without an offset is taken in `zone`."""
    try:
        if isinstance(value, str):
            if value[-1:] == "Z":  # the usual case, kept quick
                try:
                    return datetime.fromisoformat(value).timestamp()
                except ValueError:
                    pass
            value = _from_text(value.strip(), frames)
        elif type(value) is float and -_MILLISECONDS_FROM < value < _MILLISECONDS_FROM:
            return value
        if isinstance(value, date):
            moment = value if isinstance(value, datetime) else datetime(*value.timetuple()[:3])
            return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
        if frames or abs(value) < _MILLISECONDS_FROM:
            return float(value)
        return float(value / 1000.0 ** bisect_right(EPOCH_UNITS_FROM, abs(value)))
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"the time {str(value)[:60]!r} cannot be read; use RFC 3339, as in "
            "2026-01-05T10:00:00Z, or the seconds since 1970",
            "bad_time",
        ) from error


def digits_as_date(value: Any, window: float) -> Any:
    """For windows of a day or more, 20260105 is a date, and not a second of 1970."""
    if not isinstance(value, int | str):
        return value
    if window >= MONTH and (month := _YEAR_OR_MONTH.fullmatch(str(value))):
        return f"{month[1]}-{month[2] or '01'}"
    return str(value) if _DIGITS.fullmatch(str(value)) else value


def join_time(names: Sequence[str], parts: Sequence[Any]) -> str:
    """A time in several fields as one text."""
    texts = [str(part).strip().removesuffix(".0") for part in parts]
    units = [name.rpartition(".")[2].casefold() for name in names]
    if set(units) <= set(TIME_PARTS):
        order = sorted(range(len(units)), key=lambda i: TIME_PARTS.index(units[i]))
        texts, units = [texts[i] for i in order], [units[i] for i in order]
    elif ":" in texts[0] and not re.search("[-/ ]", texts[0]):
        texts, units = texts[::-1], units[::-1]  # the time of day came first
    day, clock = re.sub(r"[ T]00:00(:00(\.0+)?)?Z?$", "", texts[0]), texts[1:]
    if re.fullmatch(r"\d{4}", day):
        if "week" in units[1]:
            day, clock = f"{day}-W{texts[1]:0>2}", texts[2:]
        elif "day" in units[1] or units[1] == "doy":
            day, clock = f"{day}-{texts[1]:0>3}", texts[2:]
        else:
            day, clock = "-".join(texts[:3]), texts[3:]
    if len(clock) == 1 and clock[0].isdecimal():
        digits = clock[0].zfill(4) if units[-1] == "hhmm" else clock[0]
        digits = digits.zfill(6 if units[-1] == "hhmmss" else len(digits) + len(digits) % 2)
        clock = re.findall("..", digits.ljust(4, "0"))
    if clock and ":" not in clock[0]:
        return day + " " + ":".join(part.zfill(2) for part in clock)
    return " ".join([day, *clock])


def _from_text(text: str, frames: bool) -> float | datetime:
    if not frames and (digits := _DIGITS.fullmatch(text)):
        return datetime.fromisoformat(f"{digits[1]}T{digits[2] or '00'}")
    if text.removeprefix("-").replace(".", "", 1).isdigit():
        return float(text)
    try:
        return datetime.fromisoformat(text.upper())
    except ValueError:
        if len(text) > _LONGEST:
            raise
    return _from_words(text)


def _from_words(given: str) -> datetime:
    text = unicodedata.normalize("NFKC", given).lower()
    for pattern, replacement in _COMPACT:
        text = pattern.sub(replacement, text, count=1)
    clock = _CLOCK.match(text)
    day = f"{clock['before']} {clock['after']}" if clock else text
    readings = {parse_date(day, order, True) for order in ("dmy", "mdy", "ymd")}
    days = [reading for reading in readings if reading is not None]
    if len(days) > 1:
        raise InputError(
            f"the date {given!r} is ambiguous; put the year first, as in 2026-01-05", "bad_time"
        )
    (number,) = days
    midnight = datetime(1970, 1, 1) + timedelta(number)
    return _on_the_clock(midnight, clock.groupdict("")) if clock else midnight


def _on_the_clock(midnight: datetime, parts: dict[str, str]) -> datetime:
    hour, minute, second, zone_hour, zone_minute = (
        int(parts[name] or 0) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if max(minute, second - 1, zone_minute) > 59 or hour * 60 + minute > 24 * 60:
        raise ValueError("no such time of day")
    if parts["half"]:
        if hour > 12:
            raise ValueError("no such hour")
        hour = hour % 12 + 12 * (parts["half"] == "p")
    micros = int(parts["fraction"].ljust(6, "0")[:6])
    wall = midnight + timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micros)
    if parts["sign"]:
        offset = timedelta(hours=zone_hour, minutes=zone_minute)
        return wall.replace(tzinfo=timezone(-offset if parts["sign"] == "-" else offset))
    if parts["zone"]:
        return wall.replace(tzinfo=timezone(timedelta(hours=ZONE_HOURS[parts["zone"]])))
    return wall
