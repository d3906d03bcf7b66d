"""Decoding records into a batch. Ordinary points go three times as fast as one by one.

Most of the cost of an event is the nested lists that JSON parsing makes of its points. Here the
points stay text until a compiled scan has checked their shape and strung their numbers into one
flat list for the whole batch. Whatever is not plainly in order is left to `decode_event`, which
is the definition, and words the errors.
"""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from struct import pack
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from rfsstream.errors import InputError
from rfsstream.pipeline.batch import FRESH, EventBatch, OriginT, as_refusal
from rfsstream.pipeline.decoding.events import NO_FIELDS, check_nesting, decode_event
from rfsstream.pipeline.decoding.fields import PointFields, clean_key
from rfsstream.pipeline.decoding.times import parse_time
from rfsstream.pipeline.events import Label
from rfsstream.pipeline.limits import MAX_NESTING, MAX_RECORD_BYTES
from rfsstream.stats.arrays import Ints
from rfsstream.stats.compiling import compiled

_OPEN, _CLOSE, _COMMA, _SPACE, _MINUS, _ZERO, _NINE = b"[], -09"
_IRREGULAR = -1  # in place of a dimension


class _Envelope(msgspec.Struct, gc=False):
    """`EventMessage`, for points only."""

    points: msgspec.Raw
    key: str | int | None = None
    id: str | int | None = None
    time: str | float | None = None
    label: Label | None = None
    counts: None = None
    density: None = None
    partial: None = None
    missing_features: None = None


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_decode_numbers = msgspec.json.Decoder(list[float]).decode
_NOT_ORDINARY = _Envelope(msgspec.Raw(b"null"))


def decode_batch(
    values: Sequence[bytes | None],
    origins: Sequence[OriginT],
    zone: tzinfo,
    frames: bool,
    read_json: Callable[[OriginT], bytes | None] | None = None,
    fields: PointFields = NO_FIELDS,
) -> EventBatch[OriginT]:
    """A row for each value, holding what `decode_event` gives or raises for it.

    Where values may be in another encoding, `read_json` gives the JSON for an origin. It is asked
    only about values that are not ordinary, and may refuse them too.
    """
    is_usual = fields.points_field in (None, "points")
    batch = _decode_ordinary(values if is_usual else [None] * len(values), origins, zone, frames)
    irregular = {}
    for row in [row for row, dimension in enumerate(batch.dimensions) if dimension == _IRREGULAR]:
        try:
            event = decode_event(
                read_json(origins[row]) if read_json else values[row], zone, frames, fields
            )
        except InputError as error:
            batch.refusals[row], batch.dimensions[row], irregular[row] = as_refusal(error), 0, b""
            continue
        batch.keys[row], batch.ids[row], batch.times[row] = event.key, event.id, event.time
        batch.kinds[row], batch.dimensions[row] = event.kind, event.dimension
        batch.labels[row], irregular[row] = event.label, event.values
        batch.mark_incomplete(row, event)
    if irregular:
        _replace_values(batch, irregular)
    return batch


def _decode_ordinary(
    values: Sequence[bytes | None], origins: Sequence[OriginT], zone: tzinfo, frames: bool
) -> EventBatch[OriginT]:
    """Rows that are not well-formed points are left with the dimension `_IRREGULAR`."""
    envelopes = list(map(_open, values))
    texts = [envelope.points for envelope in envelopes]
    text = np.frombuffer(b"".join(texts), dtype=np.uint8)
    flat, dimensions, ends = _flatten(text, np.cumsum([*map(len, texts)], dtype=np.int64))
    try:
        numbers = _decode_numbers(flat.data)
    except msgspec.DecodeError:  # a number too large for a float
        numbers, dimensions[:], ends[:] = [], _IRREGULAR, 0
    times: list[float | None] = [None] * len(values)
    for row, envelope in enumerate(envelopes):
        if envelope.time is not None:
            try:
                times[row] = parse_time(envelope.time, zone, frames)
            except InputError:
                dimensions[row] = _IRREGULAR
    return EventBatch(
        origins=origins,
        keys=[clean_key(each.key) for each in envelopes],
        ids=["" if each.id is None else str(each.id) for each in envelopes],
        times=times,
        kinds=["points"] * len(values),
        dimensions=dimensions.tolist(),
        labels=[each.label for each in envelopes],
        values=np.frombuffer(pack(f"{len(numbers)}d", *numbers)),
        offsets=np.concatenate(([0], ends)),
        arrivals=[FRESH] * len(values),
        refusals=[None] * len(values),
    )


def _replace_values(batch: EventBatch[Any], by_row: dict[int, bytes]) -> None:
    """Give these rows, which are in ascending order, other values."""
    old, offsets = batch.values.tobytes(), (8 * batch.offsets).tolist()
    pieces, copied = [], 0
    for row, values in by_row.items():
        pieces += [old[copied : offsets[row]], values]
        copied = offsets[row + 1]
    sizes = np.diff(batch.offsets)
    sizes[list(by_row)] = [len(values) // 8 for values in by_row.values()]
    batch.values = np.frombuffer(b"".join([*pieces, old[copied:]]))
    batch.offsets = np.concatenate(([0], sizes.cumsum()))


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
