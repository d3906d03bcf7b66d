"""One Kafka record through the pipeline, with its key's state in a Faust Table."""

import time as clock
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rfsstream.detectors.contract import KINDS
from rfsstream.errors import InputError
from rfsstream.pipeline.batch import EventBatch
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.decoding.events import OBJECTS, decode_event, decode_json, decode_key
from rfsstream.pipeline.decoding.fields import PointFields, record_key
from rfsstream.pipeline.decoding.points import Point, decode_points, one_refusal
from rfsstream.pipeline.decoding.validation import check_key
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import SCHEMA, DeadLetter
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.state.cache import StateCache, Store
from rfsstream.pipeline.state.entries import KEY, META, TIMER, Changes

_POSITIONS = META + b"read:"  # + key: the last offset and timestamp taken from each partition
_LETTER_BYTES = 640 << 10


class Incoming(NamedTuple):
    key: bytes | None
    value: bytes | None
    timestamp: float
    origin: str  # topic:partition:offset, where it was first written
    is_forwarded: bool


@dataclass
class Result:
    outcome: Outcome = field(default_factory=Outcome)
    dead_letters: list[DeadLetter] = field(default_factory=list)
    forward_to: list[str] = field(default_factory=list)  # keys whose state may be elsewhere
    changes: Changes = field(default_factory=dict)


class _TableStore(Store):
    """The Table as a `Store`. Nothing that scans entries, such as timers, runs here."""

    def __init__(self, table: MutableMapping[bytes, bytes]) -> None:
        self._table = table

    def get(self, name: bytes) -> bytes | None:
        return self._table.get(name)

    def names(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        return []


class Processor:
    """Keeps nothing between records, so Faust may move a partition at any time."""

    def __init__(self, rules: Rules, table: MutableMapping[bytes, bytes]) -> None:
        self._rules, self._table = rules, table
        self._fields = PointFields(rules.settings.features, rules.settings.points_field)

    def process(self, record: Incoming) -> Result:
        result = Result()
        try:
            errors = self._process(record, result)
        except InputError as error:
            errors = [error]
        result.dead_letters = [_dead_letter(record, one_refusal(errors))] if errors else []
        return result

    def store(self, result: Result) -> None:
        """Write the changes, in an order that leaves no key without its chunks after a crash."""
        changes = [each for each in result.changes.items() if not each[0].startswith(TIMER)]
        changes.sort(key=lambda each: (each[1] is None, each[0].startswith((KEY, META)), each[0]))
        for name, value in changes:
            if value is not None:
                self._table[name] = value
            elif name in self._table:
                del self._table[name]

    def _process(self, record: Incoming, result: Result) -> list[InputError]:
        key = self._kafka_key(record)
        usable, errors = self._decode(record, None if record.is_forwarded else key)
        errors = [] if record.is_forwarded else errors  # they were reported where it first came
        if key is None:
            for item in usable:
                check_key(item.key)
            result.forward_to = list(dict.fromkeys(item.key for item in usable))
            return errors
        check_key(key)
        cache = StateCache(_TableStore(self._table))
        if not usable or not _is_new(cache, key, record):
            return [] if usable else errors
        pipeline, now = Pipeline(self._rules, cache), clock.time()
        if isinstance(usable[0], Event):
            batch = EventBatch.of([usable[0]])
            result.outcome = pipeline.observe(batch, now)
            errors += [error for _, error in batch.refused()]
        else:
            points = [item for item in usable if isinstance(item, Point) and item.key == key]
            pipeline.tick(now)  # no timer rings, but a live key's clock may then keep up with ours
            left = points
            while left:
                taken, outcome = pipeline.add_points(left, now)
                result.outcome.extend(outcome)
                left = left[taken:]
            errors += [point.refusal for point in points if point.refusal]
        result.changes = cache.take_changes(0)
        return errors + [error for _, error in result.outcome.refused]

    def _kafka_key(self, record: Incoming) -> str | None:
        if self._rules.settings.key_from == "value" and not record.is_forwarded:
            return None
        return record_key(record.key)

    def _decode(
        self, record: Incoming, key: str | None
    ) -> tuple[Sequence[Event | Point], list[InputError]]:
        rules = self._rules
        if self._holds_points(record.value):
            return decode_points(record.value, key, record.timestamp, rules)
        event = decode_event(record.value, rules.zone, rules.frames, self._fields)
        event.key = key or decode_key(record.value, rules.key_fields) or event.key
        event.id = event.id or record.origin
        event.time = record.timestamp if event.time is None else event.time
        return [event], []

    def _holds_points(self, value: bytes | None) -> bool:
        """As in `rfsstream score`, a record that is a whole event is taken as one."""
        settings = self._rules.settings
        if settings.window is None:
            return False
        if settings.points_field:
            return bool(settings.time)
        if value and value.lstrip().startswith(b"["):
            return True
        fields = decode_json(value, OBJECTS)
        return not any(isinstance(fields.get(kind), list) for kind in KINDS)


def _is_new(cache: StateCache, key: str, record: Incoming) -> bool:
    """Whether the key's state has yet to take in this record, which Faust may deliver again.

    A lower offset with a later timestamp is new: its topic was made again.
    """
    name, (source, _, offset) = _POSITIONS + key.encode(), record.origin.rpartition(":")
    positions = cache.get(name, dict[str, tuple[int, float]]) or {}
    last_offset, latest = positions.get(source, (-1, 0.0))
    if int(offset) <= last_offset and record.timestamp <= latest:
        return False
    cache.put(name, positions | {source: (int(offset), max(latest, record.timestamp))})
    return True


def _dead_letter(record: Incoming, error: InputError) -> DeadLetter:
    topic, partition, offset = record.origin.rsplit(":", 2)
    key = None if record.key is None else record.key[:1024].decode(errors="replace")
    value = record.value and record.value[:_LETTER_BYTES]
    place = topic, int(partition), int(offset)
    return DeadLetter(SCHEMA, *place, key, error.reason, str(error), value, value != record.value)
