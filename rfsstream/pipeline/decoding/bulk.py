"""Decoding records into a batch. Ordinary points and counts go far faster than one by one.

Most of the cost of an event is the nested lists that JSON parsing makes of its points. Here the
points stay text until a compiled scan reads them all. Whatever is not plainly in order is left to
`decode_event`, which is the definition, and words the errors.
"""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from rfsstream.detectors.contract import Kind
from rfsstream.errors import InputError
from rfsstream.pipeline.batch import FRESH, EventBatch, OriginT, as_refusal
from rfsstream.pipeline.decoding.arrays import IRREGULAR, read_arrays
from rfsstream.pipeline.decoding.columns import (
    as_ids,
    column,
    decode_each,
    lengths,
    parse_times,
    too_deep,
)
from rfsstream.pipeline.decoding.events import NO_FIELDS, decode_event
from rfsstream.pipeline.decoding.fields import PointFields, clean_key
from rfsstream.pipeline.events import Label
from rfsstream.stats.arrays import Floats, Ints

_NULL = msgspec.Raw(b"null")


class _Envelope(msgspec.Struct, gc=False):
    """`EventMessage`, for points and counts only."""

    points: msgspec.Raw = _NULL
    key: str | int | None = None
    id: str | int | None = None
    time: str | float | None = None
    label: Label | None = None
    counts: list[float] | None = None
    density: None = None
    partial: None = None
    missing_features: None = None


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_NOT_ORDINARY = _Envelope()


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
    offered = [value or b"" for value in values] if is_usual else [b""] * len(values)
    batch, left = _decode_ordinary(offered, origins, zone, frames)
    irregular = {}
    for row in left:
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
    values: Sequence[bytes], origins: Sequence[OriginT], zone: tzinfo, frames: bool
) -> tuple[EventBatch[OriginT], list[int]]:
    """The batch, and the rows that are not well-formed points or counts."""
    envelopes = decode_each(values, _decode_envelope, _NOT_ORDINARY)
    points = column(envelopes, "points")
    point_lengths = lengths(points)
    numbers, sizes, dimensions = read_arrays(points, point_lengths)
    kinds: list[Kind] = ["points"] * len(values)
    if column(envelopes, "counts").count(None) < len(envelopes):
        numbers = _add_counts(envelopes, kinds, numbers, sizes, dimensions)
    numbers.flags.writeable = False
    times, unreadable = parse_times(column(envelopes, "time"), zone, frames)
    dimensions[unreadable + too_deep(values, lengths(values) - point_lengths)] = IRREGULAR
    keys = column(envelopes, "key")
    cleaned = {key: clean_key(key) for key in set(keys)}
    batch = EventBatch(
        origins=origins,
        keys=list(map(cleaned.__getitem__, keys)),
        ids=as_ids(column(envelopes, "id")),
        times=times,
        kinds=kinds,
        dimensions=dimensions.tolist(),
        labels=column(envelopes, "label"),
        values=numbers,
        offsets=np.concatenate(([0], sizes.cumsum())),
        arrivals=[FRESH] * len(values),
        refusals=[None] * len(values),
    )
    return batch, np.flatnonzero(dimensions == IRREGULAR).tolist()


def _add_counts(
    envelopes: list[_Envelope], kinds: list[Kind], points: Floats, sizes: Ints, dimensions: Ints
) -> Floats:
    """Fill in the rows that are counts, and return their numbers among those of the points."""
    dimensions[[each.counts is not None for each in envelopes]] = IRREGULAR
    rows = [row for row, each in enumerate(envelopes) if each.counts and each.points == _NULL]
    counts = [envelopes[row].counts or () for row in rows]
    is_count = np.zeros(len(envelopes), np.bool_)
    is_count[rows] = True
    sizes[is_count] = dimensions[is_count] = lengths(counts)
    for row in rows:
        kinds[row] = "counts"
    numbers, of_counts = np.empty(sizes.sum()), np.repeat(is_count, sizes)
    numbers[of_counts], numbers[~of_counts] = list(chain.from_iterable(counts)), points
    return numbers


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
