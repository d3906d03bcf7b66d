"""Decoding the records of the points topic: one point each, in fields that the settings name."""

from struct import pack
from typing import Any

import msgspec

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.events import decode_json, parse_time
from rfsstream.pipeline.events import DEFAULT_KEY, Label
from rfsstream.pipeline.limits import MAX_MAGNITUDE
from rfsstream.pipeline.settings.rules import Rules

_OBJECTS = msgspec.json.Decoder(dict[str, Any])


class Point(msgspec.Struct, gc=False):
    """One record of the points topic, on its way into a window."""

    key: str
    id: str | None
    time: float
    values: bytes  # float64
    label: Label | None = None
    refusal: InputError | None = None  # set by the pipeline


def decode_point(data: bytes | None, key: str | None, fallback_time: float, rules: Rules) -> Point:
    """`key`, if given, beats the key field. With no time field set, it is `time`, if present."""
    settings = rules.settings
    if rules.grid is None or not settings.features:
        raise InputError(
            "to send single points, start the worker with --features and --window", "not_configured"
        )
    record = decode_json(data, _OBJECTS)
    if key is None:
        found = _lookup(record, settings.key or "key")
        key = str(found) if isinstance(found, str | int | float) else DEFAULT_KEY
    parts = [_require(record, path) for path in settings.time] or [record.get("time")]
    given = parts[0] if len(parts) == 1 else " ".join(map(str, parts))
    time = fallback_time if given is None else parse_time(given, rules.zone, rules.frames)
    values = [_number(record, path) for path in settings.features]
    identity, label = record.get("id"), record.get("label")
    return Point(
        key,
        str(identity) if isinstance(identity, str | int) else None,
        time,
        pack(f"{len(values)}d", *values),
        label if label in ("normal", "anomalous") else None,
    )


def _lookup(record: dict[str, Any], path: str) -> Any:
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


def _require(record: dict[str, Any], path: str) -> Any:
    if (value := _lookup(record, path)) is None:
        raise InputError(f"the field {path!r} is missing or null", "missing_field")
    return value


def _number(record: dict[str, Any], path: str) -> float:
    value = _require(record, path)
    try:
        if abs(number := float(value)) <= MAX_MAGNITUDE:
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"the field {path!r} must be a finite number, at most {MAX_MAGNITUDE:g} in size",
        "bad_value",
    )
