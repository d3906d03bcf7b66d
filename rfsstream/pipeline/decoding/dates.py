"""The spellings of dates and times of day, which files and records share."""

import calendar
import re
from datetime import date, datetime, timedelta
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1)

# Substitutions that put the colons into compact times, such as 20260105T103000.
COMPACT = (
    (r"^(\d{8})[t_ ]?(\d\d)(\d\d)(\d\d)", "${1} ${2}:${3}:${4}"),
    (r"(\d{4}-\d\d-\d\d)[t ](\d\d)$", "${1} ${2}:00"),
)
# As seconds the first is in the year 5138, and as milliseconds in 1973. And so on.
EPOCH_UNITS_FROM = (1e11, 1e14, 1e17)
TIME_PARTS = ("year", "month", "week", "day", "hour", "minute", "second")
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
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
CLOCK = (
    r"^(?P<before>|.*?\D)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*"
    rf"(?:(?P<zone>{'|'.join(ZONE_HOURS)})\b)?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?\b)?"
    r"(?:\s*\[.*\]|\s*\(.*\)|\s+utc)?(?P<after>.*)$"
)


@lru_cache(maxsize=1 << 16)
def parse_date(text: str, order: str, guessing: bool) -> int | None:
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


def cdc_week(year: int, week: int) -> date:
    """The Monday of a week as the CDC numbers them: from Sunday, with 4 January in the first."""
    fourth = date(year, 1, 4)
    monday = fourth + timedelta(7 * (week - 1) + 1 - fourth.isoweekday() % 7)
    if (monday + timedelta(2)).year != year:
        raise ValueError(f"{year} has no week {week}")
    return monday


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
