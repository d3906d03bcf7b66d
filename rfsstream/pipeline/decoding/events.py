"""One event to and from JSON. Whatever is wrong raises an `InputError` with a reason code."""

import re
from collections.abc import Sequence
from datetime import UTC, tzinfo
from functools import lru_cache
from itertools import chain
from struct import Struct
from struct import error as PackError
from typing import Any, TypeVar

import msgspec
import numpy as np

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.fields import (
    PointFields,
    clean_key,
    key_in,
    lookup,
    missing_field,
    number,
)
from rfsstream.pipeline.decoding.times import parse_time
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.limits import MAX_NESTING, MAX_RECORD_BYTES
from rfsstream.pipeline.messages import EventMessage, encode
from rfsstream.pipeline.timegrid import rfc3339

T = TypeVar("T")

_STRINGS = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NOT_FINITE = re.compile(rb"[\[,:]\s{0,8}-?(?:NaN|Infinity)")
_TOO_DEEP = f"the JSON is nested more than {MAX_NESTING} deep; flatten it"
_EVENTS = msgspec.json.Decoder(EventMessage)
OBJECTS = msgspec.json.Decoder(dict[str, Any])
NO_FIELDS = PointFields()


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


def decode_event(
    data: bytes | None, zone: tzinfo = UTC, frames: bool = False, fields: PointFields = NO_FIELDS
) -> Event:
    """Decode one event. If it gives no id, that is empty, for the caller to fill in."""
    message = _decode_message(data, fields)
    points, counts, density = message.points, message.counts, message.density
    if (points is None) + (counts is None) + (density is None) != 2:
        raise InputError("give exactly one of 'points', 'counts' and 'density'")
    key = clean_key(message.key)
    identity = "" if message.id is None else str(message.id)
    time = None if message.time is None else parse_time(message.time, zone, frames)
    if points is not None:
        dimension, values = _pack_points(points)
        event = Event(key, identity, time, "points", dimension, values, message.label)
    elif counts is not None:
        event = Event.of(key, identity, time, "counts", counts, message.label)
    else:
        event = Event.of(key, identity, time, "density", density or [], message.label)
    event.partial = message.partial is True
    if missing := message.missing_features:
        if points is None or not all(0 <= feature < event.dimension for feature in missing):
            raise InputError("missing_features must be places in the points, counted from 0")
        event.missing = tuple(sorted(set(missing)))
    return event


def decode_key(data: bytes | None, paths: Sequence[str]) -> str | None:
    """The key in these fields of an event that has been decoded, if it has any of them."""
    return key_in(decode_json(data, OBJECTS), paths)


def unpack_points(points: list[Any], features: Sequence[str]) -> tuple[list[Any], list[int]]:
    """Objects as lists of their features; and the features that all lack, which are zero."""
    if not features:
        raise InputError("the points are objects: name their fields with the setting features")
    if not all(isinstance(point, dict) for point in points):
        raise InputError("give all the points as objects, or all as lists", "ragged_points")
    rows = np.array([[number(lookup(point, f), f) for f in features] for point in points])
    lacking = np.isnan(rows)
    missing = lacking.all(axis=0)
    faulty = missing if missing.all() else lacking.any(axis=0) & ~missing
    if faulty.any():
        raise missing_field(features[int(faulty.argmax())])
    return np.nan_to_num(rows).tolist(), np.flatnonzero(missing).tolist()


def _decode_message(data: bytes | None, fields: PointFields) -> EventMessage:
    if fields.points_field is None:
        try:
            return decode_json(data, _EVENTS)
        except InputError as error:
            if "got `object` - at `$.points[" not in str(error):
                raise
    record = decode_json(data, OBJECTS)
    points = lookup(record, fields.points_field or "points")
    if points is None:
        return decode_json(data, _EVENTS)
    if isinstance(points, list) and any(isinstance(point, dict) for point in points):
        points, record["missing_features"] = unpack_points(points, fields.features)
    try:
        return msgspec.convert(record | {"points": points}, EventMessage)
    except msgspec.ValidationError as error:
        raise InputError(f"a field is wrong: {str(error)[:300]}") from error


def encode_event(event: Event, frames: bool = False) -> bytes:
    """The JSON that `decode_event` reads back as this event."""
    time = event.time if frames or event.time is None else rfc3339(event.time)
    rows = event.array.tolist()
    values = {event.kind: rows if event.kind == "points" else rows[0]}
    message = EventMessage(event.key, event.id, time, label=event.label, **values)
    message.partial, message.missing_features = event.partial, list(event.missing) or None
    return encode(message)
