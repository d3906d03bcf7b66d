"""One event to and from JSON. Whatever is wrong raises an `InputError` with a reason code."""

import re
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from itertools import chain
from struct import Struct
from struct import error as PackError
from typing import Any, TypeVar

import msgspec
import numpy as np

from rfsstream.errors import InputError
from rfsstream.pipeline.events import DEFAULT_KEY, Event
from rfsstream.pipeline.limits import MAX_NESTING, MAX_RECORD_BYTES
from rfsstream.pipeline.messages import EventMessage, encode
from rfsstream.pipeline.timegrid import rfc3339

T = TypeVar("T")

# As seconds this is in the year 5138, and as milliseconds in 1973.
_MILLISECONDS_FROM = 1e11
_STRINGS = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NOT_FINITE = re.compile(rb"[\[,:]\s{0,8}-?(?:NaN|Infinity)")
_TOO_DEEP = f"the JSON is nested more than {MAX_NESTING} deep; flatten it"
_EVENTS = msgspec.json.Decoder(EventMessage)


def decode_json(data: bytes | None, decoder: msgspec.json.Decoder[T]) -> T:
    if not data:
        raise InputError("the record has no value; send a JSON object", "null_value")
    if len(data) > MAX_RECORD_BYTES:
        raise InputError(
            f"the record has {len(data):,} bytes, and the limit is {MAX_RECORD_BYTES:,}",
            "too_large",
        )
    check_nesting(data)
    try:
        return decoder.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except msgspec.ValidationError as error:
        reason = "bad_value" if "out of range" in str(error) else "invalid_event"
        raise InputError(f"a field is wrong: {str(error)[:300]}", reason) from error
    except RecursionError as error:
        raise InputError(_TOO_DEEP, "too_deep") from error
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        if _NOT_FINITE.search(data):
            raise InputError("JSON has no NaN or Infinity; leave them out", "bad_value") from error
        raise InputError(f"send a JSON object in UTF-8: {error}", "not_json") from error


def check_nesting(data: bytes) -> None:
    brackets = data.translate(None, _NOT_BRACKETS)
    if len(brackets) - 2 * brackets.count(b"[]") <= MAX_NESTING:  # innermost lists add no depth
        return
    codes = np.frombuffer(_STRINGS.sub(b"", data).translate(None, _NOT_BRACKETS), np.uint8)
    steps = (codes & 2).astype(np.int32) - 1  # of the four brackets, only [ and { have this bit
    if steps.cumsum().max(initial=0) > MAX_NESTING:
        raise InputError(_TOO_DEEP, "too_deep")


def parse_time(value: str | float | datetime, zone: tzinfo = UTC, frames: bool = False) -> float:
    """Seconds since 1970, or the frame number. A time without an offset is taken in `zone`."""
    try:
        if isinstance(value, str):
            if value[-1:] == "Z":  # the usual case, kept quick
                return datetime.fromisoformat(value).timestamp()
            is_number = value.replace(".", "", 1).isdigit()
            value = float(value) if is_number else datetime.fromisoformat(value.upper())
        if isinstance(value, datetime):
            return (value if value.tzinfo else value.replace(tzinfo=zone)).timestamp()
        return value / 1000 if abs(value) >= _MILLISECONDS_FROM and not frames else float(value)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"the time {str(value)[:60]!r} cannot be read; use RFC 3339, as in "
            "2026-01-05T10:00:00Z, or epoch seconds or milliseconds",
            "bad_time",
        ) from error


@lru_cache(maxsize=4096)
def _packer(size: int) -> Any:
    return Struct(f"{size}d").pack


def _pack_points(points: Any) -> tuple[int, bytes]:
    if not points:
        return 0, b""
    try:
        if type(points[0]) is float:
            return 1, _packer(len(points))(*points)
        (dimension,) = set(map(len, points))
        if dimension:
            return dimension, _packer(dimension * len(points))(*chain.from_iterable(points))
    except (TypeError, ValueError, PackError):
        pass
    raise InputError("give every point the same number of features, at least one", "ragged_points")


def decode_event(data: bytes | None, zone: tzinfo = UTC, frames: bool = False) -> Event:
    """Decode one event. If it gives no id, that is empty, for the caller to fill in."""
    message = decode_json(data, _EVENTS)
    points, counts, density = message.points, message.counts, message.density
    if (points is None) + (counts is None) + (density is None) != 2:
        raise InputError("give exactly one of 'points', 'counts' and 'density'")
    key = DEFAULT_KEY if message.key is None else str(message.key)
    identity = "" if message.id is None else str(message.id)
    time = None if message.time is None else parse_time(message.time, zone, frames)
    if points is not None:
        dimension, values = _pack_points(points)
        return Event(key, identity, time, "points", dimension, values, message.label)
    if counts is not None:
        return Event.of(key, identity, time, "counts", counts, message.label)
    return Event.of(key, identity, time, "density", density or [], message.label)


def encode_event(event: Event, frames: bool = False) -> bytes:
    """The JSON that `decode_event` reads back as this event."""
    time = event.time if frames or event.time is None else rfc3339(event.time)
    rows = event.array.tolist()
    values = {event.kind: rows if event.kind == "points" else rows[0]}
    return encode(EventMessage(event.key, event.id, time, label=event.label, **values))
