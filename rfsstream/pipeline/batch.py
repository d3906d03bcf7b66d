"""The batch of columns in which events travel from decoding to their scores."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from rfsstream.detectors.contract import Kind
from rfsstream.errors import InputError
from rfsstream.pipeline.events import Event, Label
from rfsstream.stats.arrays import Floats, Ints

OriginT = TypeVar("OriginT")

# An event's arrival status: how it stands to its key's past. Only fresh ones are learned from.
FRESH, LATE, DUPLICATE = range(3)
# These are known from the start.
PARTIAL = -2  # it is only part of its window
MUTED, MUTED_PARTIAL = -3, -4
HISTORY = -5  # from a backfill: learned from, and given no score


def as_refusal(error: InputError) -> InputError:
    """The error without its traceback, which would keep a whole batch alive in a cycle."""
    error.__traceback__ = error.__cause__ = error.__context__ = None
    return error


@dataclass(slots=True)
class EventBatch(Generic[OriginT]):
    """Events of any keys, kinds and dimensions, a row each, in the order in which they came.

    A step that refuses a row says so in `refusals`, and later steps pass over it. Whoever made the
    batch then reads `refused()`, and knows each row by the origin that it gave it: a Kafka record,
    say, or a line of a file. A row that could not be decoded has nothing else of use.
    """

    origins: Sequence[OriginT]
    keys: list[str]
    ids: list[str]
    times: list[float | None]  # seconds since 1970 in UTC, or frame numbers
    kinds: list[Kind]
    dimensions: list[int]  # 0 for a pattern with no points
    labels: list[Label | None]
    values: Floats  # flat and read-only: row i has values[offsets[i]:offsets[i + 1]]
    offsets: Ints
    arrivals: list[int]  # arrival statuses
    refusals: list[InputError | None]
    missing: dict[int, tuple[int, ...]] = field(default_factory=dict)  # `Event.missing`, by row

    @staticmethod
    def of(events: Sequence[Event]) -> "EventBatch[Event]":
        """A batch of single events, each of which is its own origin."""
        values = [event.values for event in events]
        return EventBatch(
            origins=events,
            keys=[event.key for event in events],
            ids=[event.id for event in events],
            times=[event.time for event in events],
            kinds=[event.kind for event in events],
            dimensions=[event.dimension for event in events],
            labels=[event.label for event in events],
            values=np.frombuffer(b"".join(values)),
            offsets=np.array([0, *map(len, values)], dtype=np.int64).cumsum() // 8,
            arrivals=[PARTIAL if event.partial else FRESH for event in events],
            refusals=[None] * len(events),
            missing={row: event.missing for row, event in enumerate(events) if event.missing},
        )

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Sequence[int]) -> "EventBatch[OriginT]":
        """These rows, in ascending order. If they are all the rows, this is the batch itself."""
        if len(rows) == len(self):
            return self
        chosen = np.array(rows, dtype=np.int64)
        starts = self.offsets[chosen]
        sizes = self.offsets[chosen + 1] - starts
        offsets = np.concatenate(([0], sizes.cumsum()))
        values = self.values[np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])]
        values.flags.writeable = False
        return EventBatch(
            origins=[self.origins[row] for row in rows],
            keys=[self.keys[row] for row in rows],
            ids=[self.ids[row] for row in rows],
            times=[self.times[row] for row in rows],
            kinds=[self.kinds[row] for row in rows],
            dimensions=[self.dimensions[row] for row in rows],
            labels=[self.labels[row] for row in rows],
            values=values,
            offsets=offsets,
            arrivals=[self.arrivals[row] for row in rows],
            refusals=[self.refusals[row] for row in rows],
            missing={new: self.missing[row] for new, row in enumerate(rows) if row in self.missing}
            if self.missing
            else {},
        )

    def mark_incomplete(self, row: int, event: Event) -> None:
        """Note what this row's event lacks, if anything."""
        if event.partial:
            self.arrivals[row] = PARTIAL
        if event.missing:
            self.missing[row] = event.missing

    def accepted(self) -> "EventBatch[OriginT]":
        """The rows that have not been refused."""
        return self.take([row for row, error in enumerate(self.refusals) if error is None])

    def refused(self) -> Iterator[tuple[OriginT, InputError]]:
        """Each refused row's origin, and why."""
        pairs = zip(self.origins, self.refusals, strict=True) if any(self.refusals) else ()
        return ((origin, error) for origin, error in pairs if error is not None)

    def values_of(self, row: int) -> Floats:
        return self.values[self.offsets[row] : self.offsets[row + 1]]

    def event(self, row: int) -> Event:
        return Event(
            self.keys[row],
            self.ids[row],
            self.times[row],
            self.kinds[row],
            self.dimensions[row],
            self.values_of(row).tobytes(),
            self.labels[row],
            self.arrivals[row] in (PARTIAL, MUTED_PARTIAL),
            self.missing.get(row, ()),
        )

    def events(self) -> list[Event]:
        """The rows that have not been refused, as single events."""
        return [self.event(row) for row, error in enumerate(self.refusals) if error is None]
