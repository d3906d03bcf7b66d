"""From a partition's Kafka records, through the pipeline, into a checkpoint. It does no I/O."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import groupby

import msgspec

from rfsstream.errors import InputError
from rfsstream.kafka.batches import MAX_BATCH_BYTES, MAX_BATCH_RECORDS, OversizedBatch, Record
from rfsstream.kafka.topics import LARGE_RECORD_BYTES, Topics, partition_for
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.decoding.bulk import decode_ordinary
from rfsstream.pipeline.decoding.events import decode_event, decode_json, encode_event
from rfsstream.pipeline.decoding.points import decode_point
from rfsstream.pipeline.decoding.validation import check_id, check_key
from rfsstream.pipeline.events import DEFAULT_KEY
from rfsstream.pipeline.limits import MAX_KEY_BYTES
from rfsstream.pipeline.messages import Feedback
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.state.entries import VERDICT
from rfsstream.worker.checkpoint import Checkpoint, Origin

Unframe = Callable[[bytes], bytes]  # a Confluent-framed value as JSON

_ORIGIN_HEADER = "rfsstream-origin"
_ORIGIN = re.compile(r"([\w.-]+):(\d{1,9}):(\d{1,19}):(-?\d{1,19})")  # place, and timestamp
_REKEY_LIMIT = LARGE_RECORD_BYTES - 4096
_FEEDBACK = msgspec.json.Decoder(Feedback)


class Intake:
    def __init__(
        self, pipeline: Pipeline, topics: Topics, partition: int, partitions: int, unframe: Unframe
    ) -> None:
        self._pipeline, self._topics, self._unframe = pipeline, topics, unframe
        self._partition, self._partitions = partition, partitions

    def take(self, topic: str, records: list[Record], now: float, checkpoint: Checkpoint) -> int:
        """Process records of one topic. Returns how many: the rest are to be offered again."""
        if topic == self._topics.feedback:
            taken = self._take_feedback(records, checkpoint)
        elif topic == self._topics.rekeyed:
            taken = self._take_rekeyed(records, now, checkpoint)
        else:
            take = self._take_points if topic == self._topics.points else self._take_events
            taken = take(topic, records, now, checkpoint)
            self._count_misplaced(records[:taken], checkpoint)
        checkpoint.timestamps += [record.timestamp for record in records[:taken]]
        return taken

    def absorb(self, outcome: Outcome, checkpoint: Checkpoint) -> None:
        """Add results that no single record caused, such as closed windows."""
        for _, event, error in outcome.refusals:
            origin = Origin(self._topics.points, self._partition, -1)
            value = encode_event(event, self._pipeline.rules.frames)
            checkpoint.refuse(origin, event.key.encode(), value, error)
        checkpoint.outcome.extend(outcome)

    def _take_events(self, topic: str, records: list[Record], now: float, out: Checkpoint) -> int:
        rules, prefix = self._pipeline.rules, f"{topic}:{self._partition}:"
        ordinary = decode_ordinary([record.value for record in records], rules.zone, rules.frames)
        is_rekeyed = topic == self._topics.rekeyed
        events, sources = [], []
        for record, decoded in zip(records, ordinary, strict=True):
            try:
                key = _key_of(record)
                event = decoded or decode_event(self._value_of(record), rules.zone, rules.frames)
                if key is not None:
                    event.key = key
                elif self._partitions > 1:
                    self._forward(topic, record, event.key, out)
                    continue
                if not event.id:
                    event.id = (
                        _first_written(record)[0] if is_rekeyed else f"{prefix}{record.offset}"
                    )
                if event.time is None:
                    event.time = self._time_of(topic, record, now)
            except InputError as error:
                self._refuse(topic, record, error, out)
            else:
                events.append(event)
                sources.append(record)
        outcome = self._pipeline.observe(events, now)
        for index, _, refusal in outcome.refusals:
            self._refuse(topic, sources[index], refusal, out)
        out.outcome.extend(outcome)
        return len(records)

    def _take_points(self, topic: str, records: list[Record], now: float, out: Checkpoint) -> int:
        points, positions, keyless, faults = [], [], {}, {}
        for position, record in enumerate(records):
            try:
                key, value = _key_of(record), self._value_of(record)
                time = self._time_of(topic, record, now)
                point = decode_point(value, key, time, self._pipeline.rules)
            except InputError as error:
                faults[position] = error
                continue
            if key is None and self._partitions > 1:
                keyless[position] = point.key
            else:
                points.append(point)
                positions.append(position)
        gathered, refusals, outcome = self._pipeline.add_points(points, now)
        faults |= {positions[index]: error for index, error in refusals.items()}
        # The pipeline may stop early, and then the records after that one must wait too.
        taken = positions[gathered] if gathered < len(points) else len(records)
        for position in sorted(p for p in (*faults, *keyless) if p < taken):
            if position in faults:
                self._refuse(topic, records[position], faults[position], out)
            else:
                self._forward(topic, records[position], keyless[position], out)
        out.points += gathered - len(refusals)
        self.absorb(outcome, out)
        return taken

    def _take_rekeyed(self, records: list[Record], now: float, out: Checkpoint) -> int:
        taken, topic = 0, self._topics.rekeyed
        for source, group in groupby(records, lambda record: self._origin(topic, record).topic):
            take = self._take_points if source == self._topics.points else self._take_events
            run = list(group)
            taken += (done := take(topic, run, now, out))
            if done < len(run):
                break
        return taken

    def _take_feedback(self, records: list[Record], out: Checkpoint) -> int:
        cache = self._pipeline.cache
        for record in records:
            try:
                feedback = decode_json(self._value_of(record), _FEEDBACK)
                check_id(feedback.id)
            except InputError as error:
                self._refuse(self._topics.feedback, record, error, out)
                continue
            name = VERDICT + feedback.id.encode()
            if cache.get(name, str) != feedback.verdict:  # saying it again counts once
                cache.put(name, feedback.verdict)
                out.verdicts.append(feedback.verdict)
        return len(records)

    def _value_of(self, record: Record) -> bytes | None:
        if isinstance(record, OversizedBatch):
            raise InputError(
                f"the compressed batch that ends here holds over {MAX_BATCH_BYTES >> 20} MiB or "
                f"{MAX_BATCH_RECORDS:,} records, and none was read; send smaller batches",
                "too_large",
            )
        value = record.value
        return self._unframe(value) if value and value[0] == 0 else value

    def _time_of(self, topic: str, record: Record, now: float) -> float:
        """The time of a record that states none."""
        is_rekeyed = topic == self._topics.rekeyed
        timestamp = _first_written(record)[1] if is_rekeyed else record.timestamp
        return timestamp / 1000 if timestamp >= 0 else now

    def _forward(self, topic: str, record: Record, key: str, out: Checkpoint) -> None:
        """Send a record with no Kafka key on to the partition that has its key's state."""
        try:
            check_key(key)
            if len(record.value or b"") > _REKEY_LIMIT:
                raise InputError("a record this large needs a Kafka key", "too_large")
        except InputError as error:
            self._refuse(topic, record, error, out)
            return
        origin = f"{topic}:{self._partition}:{record.offset}:{record.timestamp}".encode()
        encoded = key.encode() or DEFAULT_KEY.encode()
        forwarded = (encoded, record.value, [(_ORIGIN_HEADER, origin)])
        out.rekeyed[partition_for(encoded, self._partitions)].append(forwarded)

    def _refuse(self, topic: str, record: Record, error: InputError, out: Checkpoint) -> None:
        out.refuse(self._origin(topic, record), record.key, record.value, error)

    def _origin(self, topic: str, record: Record) -> Origin:
        if topic == self._topics.rekeyed and (found := _origin_header(record)):
            return Origin(found[1], int(found[2]), int(found[3]))
        return Origin(topic, self._partition, record.offset)

    def _count_misplaced(self, records: list[Record], out: Checkpoint) -> None:
        if self._partitions == 1:
            return
        for key, count in Counter([record.key for record in records]).items():
            is_valid = key and len(key) <= MAX_KEY_BYTES
            if is_valid and partition_for(key, self._partitions) != self._partition:
                out.misplaced += count


def _key_of(record: Record) -> str | None:
    try:
        return key.decode() if (key := record.key) else None
    except UnicodeDecodeError as error:
        raise InputError("the record's key must be text in UTF-8", "bad_key") from error


def _origin_header(record: Record) -> re.Match[str] | None:
    header = dict(record.headers).get(_ORIGIN_HEADER) or b""
    return _ORIGIN.fullmatch(header.decode("latin-1"))


def _first_written(record: Record) -> tuple[str, int]:
    """A forwarded record's first place, and its first timestamp."""
    if (found := _origin_header(record)) is None:
        raise InputError("only workers write to this topic; send to the events or points topic")
    return ":".join(found.group(1, 2, 3)), int(found[4])
