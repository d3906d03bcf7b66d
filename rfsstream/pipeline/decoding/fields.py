"""Finding the fields that the settings name in a record, and making a key of them."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from rfsstream.errors import InputError
from rfsstream.pipeline.events import DEFAULT_KEY
from rfsstream.pipeline.limits import MAX_MAGNITUDE

# What stands for "no value", in lower case.
MISSING = ["", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "nil", "\\n"]


class PointFields(NamedTuple):
    """Where an event's points are, and the names of their features if they are objects."""

    features: Sequence[str] = ()
    points_field: str | None = None


def lookup(record: dict[str, Any], path: str) -> Any:
    """A field by name, or by a dotted path such as `geometry.coordinates.0`."""
    if path in record:
        return record[path]
    value: Any = record
    for step in path.split("."):
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            return None
    return value


def number(value: Any, path: str) -> float:
    """The value of the field `path` as a number, or NaN if it has none."""
    try:
        if abs(result := float(value)) <= MAX_MAGNITUDE:
            return result
    except (TypeError, ValueError, OverflowError):
        pass
    if value is None or (isinstance(value, str) and value.strip().lower() in MISSING):
        return math.nan
    raise InputError(
        f"the field {path!r} must be a finite number, at most {MAX_MAGNITUDE:g} in size",
        "bad_value",
    )


def missing_field(path: str) -> InputError:
    return InputError(f"the field {path!r} is missing or null", "missing_field")


def record_key(key: bytes | None) -> str | None:
    """A Kafka key as text. It is not cleaned, since its bytes chose the partition."""
    try:
        return key.decode() if key else None
    except UnicodeDecodeError as error:
        raise InputError(
            'the record\'s key must be text in UTF-8; to use a field, set key_from = "value"',
            "bad_key",
        ) from error


def clean_key(value: object) -> str:
    """A field's value as a key: without surrounding spaces, and with accents in one form."""
    if type(value) is str and value.isascii():  # the usual case, kept quick
        return value.strip() or DEFAULT_KEY
    return _clean(value) or DEFAULT_KEY


def join_key(parts: Sequence[object]) -> str:
    """The key of one field or several. Parts are joined as in CSV, so that no two keys merge."""
    if len(parts) == 1:
        return clean_key(parts[0])
    if not any(texts := list(map(_clean, parts))):
        return DEFAULT_KEY
    return ",".join('"' + t.replace('"', '""') + '"' if "," in t or '"' in t else t for t in texts)


def key_in(record: dict[str, Any], paths: Sequence[str]) -> str | None:
    """The key in these fields, or None if the record has none of them."""
    found = [lookup(record, path) for path in paths]
    parts = [part if isinstance(part, str | int | float) else None for part in found]
    if parts.count(None) < len(parts):
        return join_key(parts)
    whole = record.get(",".join(paths))  # one field, with a comma in its name
    return clean_key(whole) if isinstance(whole, str | int | float) else None


def _clean(value: object) -> str:
    if value is None:
        return ""
    text = str(value).lower() if isinstance(value, bool) else str(value).strip()
    return unicodedata.normalize("NFC", text)
