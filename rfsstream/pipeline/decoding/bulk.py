"""Decoding many ordinary point events at once, three times as fast as one by one.

Most of the cost of an event is the nested lists that JSON parsing makes of its points. Here the
points stay text until a compiled scan has checked their shape and strung their numbers into one
flat list for the whole batch. Whatever is not plainly in order is left to `decode_event`, which
is the definition, and words the errors.
"""

from collections.abc import Sequence
from datetime import tzinfo
from struct import pack

import msgspec
import numpy as np
from numpy.typing import NDArray

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.events import check_nesting, parse_time
from rfsstream.pipeline.events import DEFAULT_KEY, Event, Label
from rfsstream.pipeline.limits import MAX_NESTING, MAX_RECORD_BYTES
from rfsstream.stats.arrays import Ints
from rfsstream.stats.compiling import compiled

_OPEN, _CLOSE, _COMMA, _SPACE, _MINUS, _ZERO, _NINE = b"[], -09"
_IRREGULAR = -1


class _Envelope(msgspec.Struct, gc=False):
    """`EventMessage`, for points only."""

    points: msgspec.Raw
    key: str | int | None = None
    id: str | int | None = None
    time: str | float | None = None
    label: Label | None = None
    counts: None = None
    density: None = None


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_decode_numbers = msgspec.json.Decoder(list[float]).decode
_NOT_ORDINARY = _Envelope(msgspec.Raw(b"null"))


def decode_ordinary(
    values: Sequence[bytes | None], zone: tzinfo, frames: bool
) -> list[Event | None]:
    """What `decode_event` gives for each value of well-formed points, and None for the others."""
    envelopes = list(map(_open, values))
    texts = [envelope.points for envelope in envelopes]
    text = np.frombuffer(b"".join(texts), dtype=np.uint8)
    flat, dimensions, ends = _flatten(text, np.cumsum([*map(len, texts)], dtype=np.int64))
    try:
        numbers = _decode_numbers(flat.data)
    except msgspec.DecodeError:  # a number too large for a float
        return [None] * len(values)
    packed = pack(f"{len(numbers)}d", *numbers)
    events: list[Event | None] = []
    start = 0
    stops = (8 * ends).tolist()
    for envelope, dimension, end in zip(envelopes, dimensions.tolist(), stops, strict=True):
        event = None
        if dimension != _IRREGULAR:
            key, identity, time = envelope.key, envelope.id, envelope.time
            try:
                event = Event(
                    DEFAULT_KEY if key is None else str(key),
                    "" if identity is None else str(identity),
                    None if time is None else parse_time(time, zone, frames),
                    "points",
                    dimension,
                    packed[start:end],
                    envelope.label,
                )
            except InputError:
                event = None
        events.append(event)
        start = end
    return events


def _open(value: bytes | None) -> _Envelope:
    if not value or len(value) > MAX_RECORD_BYTES:
        return _NOT_ORDINARY
    try:
        envelope = _decode_envelope(value)
        if len(value) - len(envelope.points) > 2 * MAX_NESTING:  # room for too many brackets
            check_nesting(value)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, InputError):
        return _NOT_ORDINARY
    return envelope


@compiled
def _flatten(text: NDArray[np.uint8], stops: Ints) -> tuple[NDArray[np.uint8], Ints, Ints]:
    """From JSON values laid end to end, one JSON list of all their numbers; each value's
    dimension; and where its numbers end in that list. An irregular value adds none."""
    flat = np.empty(len(text) + 2, dtype=np.uint8)
    dimensions, ends = np.empty(len(stops), dtype=np.int64), np.empty(len(stops), dtype=np.int64)
    flat[0] = _OPEN
    start, written, total = 0, 1, 0
    for index, stop in enumerate(stops):
        dimension, count, size = _copy_numbers(text[start:stop], flat[written:])
        if dimension != _IRREGULAR:
            written, total = written + size, total + count
        dimensions[index], ends[index], start = dimension, total, stop
    last = max(1, written - 1)  # over the final comma
    flat[last] = _CLOSE
    return flat[: last + 1], dimensions, ends


@compiled
def _copy_numbers(text: NDArray[np.uint8], out: NDArray[np.uint8]) -> tuple[int, int, int]:
    """Copy a valid JSON value's numbers, each with a comma after it. Returns the dimension, the
    count of numbers and the bytes written."""
    depth, rows, count, dimension, loose, size, at = 0, 0, 0, 0, 0, 0, 0
    if text[0] != _OPEN:
        return _IRREGULAR, 0, 0
    while at < len(text):
        char = text[at]
        if char == _MINUS or _ZERO <= char <= _NINE:
            while text[at] != _COMMA and text[at] != _CLOSE:
                out[size] = text[at]
                size, at = size + 1, at + 1
            out[size] = _COMMA
            size, count, loose = size + 1, count + 1, loose + (depth == 1)
            continue
        if char == _OPEN:
            depth += 1
        elif char == _CLOSE:
            if depth == 2:
                rows, dimension = rows + 1, dimension or count
                if count != rows * dimension or not dimension:
                    return _IRREGULAR, 0, 0
            depth -= 1
        if depth > 2 or (char > _SPACE and char != _OPEN and char != _CLOSE and char != _COMMA):
            return _IRREGULAR, 0, 0
        at += 1
    if loose and rows:
        return _IRREGULAR, 0, 0
    return 1 if loose else dimension, count, size
