"""The spellings of dates and times of day, read into microseconds since 1970."""

import calendar
import re
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np
import polars as pl

from rfsstream.files.numbers import as_floats
from rfsstream.stats.arrays import Floats

SECOND = 1e6
DAY = 86_400 * SECOND
_EPOCH = datetime(1970, 1, 1)
_YEAR_1000 = (datetime(1000, 1, 1) - _EPOCH).days * DAY

# Dates whose meaning may depend on the order of day, month and year.
ORDER_MATTERS = r"(?:^|\s)\d{1,2}[-/. ]\d{1,2}[-/. ]\d{2}"

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[-+][\d:]+)?")
_MONTHS = (
    "january januar janvier enero gennaio",
    "february februar février febrero febbraio",
    "march märz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
_FILLERS = {"t", "st", "nd", "rd", "th", "of", "at", "de", "年", "月", "日", "년", "월", "일"}
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Abbreviations that name more than one zone, such as CST, IST and BST, are left unread.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = (
    r"^(?P<before>|.*?\D)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*"
    rf"(?:(?P<zone>{'|'.join(_ZONE_HOURS)})\b)?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?\b)?"
    r"(?:\s*\[.*\]|\s*\(.*\)|\s+utc)?(?P<after>.*)$"
)


def parse_times(text: pl.Series, order: str, zone: tzinfo, guessing: bool) -> Floats:
    """Microseconds since 1970, or NaN. `zone` applies to times that carry no offset.

    While `guessing`, an order is refused for spellings in which nobody uses it.
    """
    times = np.full(len(text), np.nan)
    # ISO 8601 is by far the commonest spelling, and a fixed pattern reads it many times as fast.
    if len(text) and (usual := _ISO.fullmatch(text[len(text) // 2])):
        separator, fraction, offset = usual.groups("")
        pattern = f"%Y-%m-%d{separator}%H:%M:%S"
        pattern += {0: "", 4: ".%3f", 7: ".%6f", 10: ".%9f"}.get(len(fraction), "%.f")
        times = parse_with_format(text, pattern + ("%#z" if offset[1:] else offset), zone)
        times[times < _YEAR_1000] = np.nan  # the pattern takes 26-01-05 for the year 26
    rest = np.flatnonzero(np.isnan(times))
    if len(rest):
        times[rest] = _parse_freely(text.gather(rest), order, zone, guessing)
    return times


def parse_with_format(text: pl.Series, pattern: str, zone: tzinfo) -> Floats:
    stamps = text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
    return from_timestamps(stamps, None if pattern.endswith("Z") else zone)


def from_timestamps(stamps: pl.Series, zone: tzinfo | None) -> Floats:
    micros = as_floats(stamps.dt.epoch("us"))
    aware = getattr(stamps.dtype, "time_zone", None)
    return micros if aware or zone is None else localise(micros, zone)


def localise(wall: Floats, zone: tzinfo) -> Floats:
    """From the zone's wall clock to UTC, as `datetime` does it: a repeated hour is its first."""
    if zone.utcoffset(None) == timedelta(0):
        return wall

    def offsets(micros: Floats) -> Floats:
        distinct, inverse = np.unique(np.nan_to_num(micros), return_inverse=True)
        clipped = distinct.clip(-719_000 * DAY, 2_932_000 * DAY).tolist()  # the years 1 to 9999
        found = [zone.utcoffset(_EPOCH + timedelta(microseconds=time)) for time in clipped]
        return np.array([(offset or timedelta()).total_seconds() for offset in found])[inverse]

    midnight = np.floor(wall / DAY) * DAY
    offset = offsets(midnight)
    changing = offset != offsets(midnight + DAY)
    offset[changing] = offsets(wall[changing])
    return wall - offset * SECOND


def _parse_freely(text: pl.Series, order: str, zone: tzinfo, guessing: bool) -> Floats:
    """Polars finds the time of day. What is left is a date, and there are few distinct ones."""
    text = text.str.normalize("NFKC").str.to_lowercase()
    text = text.str.replace(r"^(\d{8})[t_ ]?(\d\d)(\d\d)(\d\d)", "${1} ${2}:${3}:${4}")
    text = text.str.replace(r"(\d{4}-\d\d-\d\d)[t ](\d\d)$", "${1} ${2}:00")
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    days = (parts["before"] + " " + parts["after"]).fill_null(text)
    distinct = days.unique()
    numbers = pl.Series([_parse_date(day, order, guessing) for day in distinct], dtype=pl.Float64)
    day = as_floats(days.replace_strict(distinct, numbers, return_dtype=pl.Float64))

    def number(group: str) -> Floats:
        return np.nan_to_num(as_floats(parts[group]))

    hour, minute, second = number("hour"), number("minute"), number("second")
    half = as_floats(parts["half"].replace_strict({"a": 0, "p": 12}, default=None))
    valid = (minute < 60) & (second <= 60) & (hour * 60 + minute <= 24 * 60)
    valid &= np.isnan(half) | (hour <= 12)
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    fraction = np.nan_to_num(as_floats(parts["fraction"].str.pad_end(6, "0").str.head(6)))
    wall = day * DAY + (hour * 3600 + minute * 60 + second) * SECOND + fraction
    sign = as_floats(parts["sign"].replace_strict({"-": -1, "+": 1}, default=None))
    named = as_floats(parts["zone"].replace_strict(_ZONE_HOURS, default=None)) * 60
    minutes = np.where(
        np.isnan(sign), named, sign * (number("zone_hour") * 60 + number("zone_minute"))
    )
    times = np.where(np.isnan(minutes), localise(wall, zone), wall - minutes * 60 * SECOND)
    return np.where(valid, times, np.nan)


@lru_cache(maxsize=1 << 16)
def _parse_date(text: str, order: str, guessing: bool) -> int | None:
    """Days since 1970."""
    if len(text) > 60:
        return None
    try:
        return _read_date(text.strip(), order, guessing).toordinal() - _EPOCH.toordinal()
    except (ValueError, OverflowError):
        return None


def _read_date(text: str, order: str, guessing: bool) -> date:
    if week := re.fullmatch(r"(\d{4})-?w(\d\d?)(?:-?(\d))?t?", text):
        return date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
    if ordinal := re.fullmatch(r"(\d{4})-(\d{3})t?", text):
        if not 1 <= int(ordinal[2]) <= 365 + calendar.isleap(int(ordinal[1])):
            raise ValueError(text)
        return date(int(ordinal[1]), 1, 1) + timedelta(int(ordinal[2]) - 1)
    numbers = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", text))
    words = re.findall(r"[^\W\d_]+", text)
    words = [word for word in words if word not in _FILLERS and word[:3] not in _WEEKDAYS]
    if words:
        (month,) = map(_month, words)
        if len(numbers) == 1 and len(numbers[0]) == 4:
            return date(int(numbers[0]), month, 1)
        day, year = numbers[::-1] if numbers and len(numbers[0]) == 4 else numbers
        return date(_year(year), month, int(day))
    if len(numbers) == 2 and len(numbers[0]) == 4 and "." not in text:
        return date(int(numbers[0]), int(numbers[1]), 1)
    if numbers and len(numbers[0]) == 4:
        order = "ymd"
    elif guessing and order == "ymd" and "-" not in text:
        raise ValueError("a short year comes first only between hyphens")
    parts = dict(zip(order, numbers, strict=True))
    if guessing and order == "mdy" and "." in text and int(parts["d"]) <= 12:
        raise ValueError("those who write dots put the day first")
    return date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _month(word: str) -> int:
    (month,) = {
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    }
    return month


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)
