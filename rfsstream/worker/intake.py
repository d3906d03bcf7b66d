"""From a partition's Kafka records, through the pipeline, into a checkpoint. It does no I/O."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import compress, groupby

import msgspec

from rfsstream.errors import InputError
from rfsstream.kafka.batches import Record
from rfsstream.kafka.topics import Topics, partition_for
from rfsstream.pipeline.batch import EventBatch, as_refusal
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.decoding.bulk import decode_batch
from rfsstream.pipeline.decoding.bulk_points import decode_plain_points
from rfsstream.pipeline.decoding.columns import column
from rfsstream.pipeline.decoding.events import decode_json, encode_event
from rfsstream.pipeline.decoding.fields import PointFields
from rfsstream.pipeline.decoding.points import Point, decode_points, one_refusal
from rfsstream.pipeline.decoding.validation import check_id, check_key
from rfsstream.pipeline.events import DEFAULT_KEY
from rfsstream.pipeline.limits import MAX_KEY_BYTES
from rfsstream.pipeline.messages import Feedback
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.partitioning import partitions_for
from rfsstream.pipeline.state.entries import VERDICT
from rfsstream.worker.checkpoint import Checkpoint, Origin
from rfsstream.worker.history import backfill_ids, store_history
from rfsstream.worker.records import RecordReader, Unframe, timestamps

_ENVELOPE_BYTES = 4096  # room for a key and the headers
_FEEDBACK = msgspec.json.Decoder(Feedback)


class Intake:
    """Decodes records, forwards those with no key, and makes dead letters of the refused ones."""

    def __init__(
        self, pipeline: Pipeline, topics: Topics, partition: int, partitions: int, unframe: Unframe
    ) -> None:
        self._pipeline, self._topics = pipeline, topics
        self._partition, self._partitions = partition, partitions
        settings = pipeline.rules.settings
        self._fields = PointFields(settings.features, settings.points_field)
        self._reader = RecordReader(pipeline.rules, topics, partition, unframe)

    def take(self, topic: str, records: list[Record], now: float, checkpoint: Checkpoint) -> int:
        """Process records of one topic. Returns how many: the rest are to be offered again."""
        if topic == self._topics.feedback:
            taken = self._take_feedback(records, checkpoint)
        elif topic == self._topics.rekeyed:
            taken = self._take_rekeyed(records, now, checkpoint)
        else:
            taken = self._take_input(topic, records, now, checkpoint)
            if not self._reader.keys_in_values:
                self._count_misplaced(records[:taken], checkpoint)
                self._reader.check_key_setting(records[:1])
        checkpoint.timestamps += column(records[:taken], "timestamp")
        return taken

    def absorb(self, outcome: Outcome, checkpoint: Checkpoint) -> None:
        """Add results that no single record caused, such as closed windows."""
        for event, error in outcome.refused:
            origin = Origin(self._topics.points, self._partition, -1)
            value = encode_event(event, self._pipeline.rules.frames)
            checkpoint.refuse(origin, event.key.encode(), value, error)
        checkpoint.outcome.extend(outcome)

    def _take_input(self, topic: str, records: list[Record], now: float, out: Checkpoint) -> int:
        take = self._take_points if topic == self._topics.points else self._take_events
        if not (history := backfill_ids(records)):
            return take(topic, records, now, out)
        live = [place for place in range(len(records)) if place not in history]
        done = take(topic, [records[place] for place in live], now, out) if live else 0
        taken = live[done] if done < len(live) else len(records)
        for identity, places in groupby((p for p in history if p < taken), history.__getitem__):
            own, is_points = [records[place] for place in places], topic == self._topics.points
            for record, error in store_history(self._pipeline, identity, own, is_points, now):
                self._refuse(topic, record, error, out)
        return taken

    def _take_events(self, topic: str, records: list[Record], now: float, out: Checkpoint) -> int:
        rules, values = self._pipeline.rules, column(records, "value")
        batch = decode_batch(
            values, records, rules.zone, rules.frames, self._reader.value_of, self._fields
        )
        if (keys := self._reader.kafka_keys(topic, records)) is None:
            batch = batch.take(self._complete(topic, batch, now, out))
        else:
            self._complete_keyed(topic, batch, keys, now)
        out.outcome.extend(self._pipeline.observe(batch, now))
        for record, error in batch.refused():
            self._refuse(topic, record, error, out)
        return len(records)

    def _complete_keyed(
        self, topic: str, batch: EventBatch[Record], keys: list[str], now: float
    ) -> None:
        """As `_complete`, where no row is to be forwarded."""
        batch.keys, records = keys, batch.origins
        if not all(batch.ids):
            prefix = f"{topic}:{self._partition}:"
            ids = zip(batch.ids, records, strict=True)
            batch.ids = [given or f"{prefix}{record.offset}" for given, record in ids]
        if None in batch.times:
            times = zip(batch.times, timestamps(records, now), strict=True)
            batch.times = [fallback if time is None else time for time, fallback in times]

    def _complete(
        self, topic: str, batch: EventBatch[Record], now: float, out: Checkpoint
    ) -> list[int]:
        """Fill in keys, ids and times from the records. Returns the rows that are not forwarded."""
        keys, ids, times, refusals = batch.keys, batch.ids, batch.times, batch.refusals
        staying = []
        for row, record in enumerate(batch.origins):
            try:
                key = self._reader.key_of(topic, record)
                if refusals[row] is None:
                    keys[row] = key or self._reader.key_in_value(record) or keys[row]
                    if key is None and self._partitions > 1:
                        self._forward(topic, record, keys[row], out)
                        continue
                    if not ids[row]:
                        ids[row] = self._reader.id_of(topic, record)
                    if times[row] is None:
                        times[row] = self._reader.time_of(topic, record, now)
            except InputError as error:
                refusals[row] = as_refusal(error)
            staying.append(row)
        return staying

    def _take_points(self, topic: str, records: list[Record], now: float, out: Checkpoint) -> int:
        points: list[Point] = []  # those whose key's state is in this partition
        sources: list[int] = []  # where they were first written, if they were forwarded
        refusals: dict[int, list[InputError]] = defaultdict(list)  # by the record's place
        elsewhere: dict[int, list[Point]] = {}
        ends: list[int] = []  # how many points there are, up to each record's end
        plain, others = self._decode_plain_points(topic, records, now)
        for place in [*others, len(records)]:
            run = plain[len(ends) : place]
            ends += range(len(points) + 1, len(points) + 1 + len(run))
            points += run
            if place == len(records):
                break
            own, errors, is_here = self._decode_points(topic, records[place], now)
            if errors:
                refusals[place] = errors
            if not is_here:
                elsewhere[place] = own
            else:
                points += own
                if topic == self._topics.rekeyed:
                    sources += [self._reader.origin(topic, records[place]).partition] * len(own)
            ends.append(len(points))
        added, outcome = self._pipeline.add_points(points, now, sources)
        # The pipeline may stop early. Later records must then wait, but none is left half taken.
        taken = len(records) if added == len(points) else bisect_left(ends, added) + 1
        while taken and added < (end := ends[taken - 1]):
            more, later = self._pipeline.add_points(points[added:end], now, sources[added:end])
            outcome.extend(later)
            added += more
        refused = column(points[:added], "refusal")
        out.points += refused.count(None)
        for number in compress(range(added), refused):
            refusals[bisect_right(ends, number)].append(refused[number])
        for place in sorted(place for place in refusals.keys() | elsewhere if place < taken):
            for key in dict.fromkeys(point.key for point in elsewhere.get(place, ())):
                self._forward(topic, records[place], key, out)
            if place in refusals:
                self._refuse(topic, records[place], one_refusal(refusals[place]), out)
        self.absorb(outcome, out)
        return taken

    def _decode_plain_points(
        self, topic: str, records: list[Record], now: float
    ) -> tuple[list[Point], Sequence[int]]:
        """A point for each record, and the places of those that need `_decode_points`."""
        if (keys := self._reader.kafka_keys(topic, records)) is None:
            return [], range(len(records))
        values, times = column(records, "value"), timestamps(records, now)
        return decode_plain_points(values, keys, times, self._pipeline.rules)

    def _decode_points(
        self, topic: str, record: Record, now: float
    ) -> tuple[list[Point], list[InputError], bool]:
        """The record's points, its errors, and whether the points' state is in this partition."""
        rules = self._pipeline.rules
        try:
            key, value = self._reader.key_of(topic, record), self._reader.value_of(record)
            time = self._reader.time_of(topic, record, now)
            points, errors = decode_points(value, key, time, rules)
            if topic == self._topics.rekeyed and len(points) + len(errors) > 1:
                # It was forwarded once for each of its keys, and its errors were reported then.
                own = [p for p in decode_points(value, None, time, rules)[0] if p.key == key]
                return own or points, [], True
        except InputError as error:
            return [], [as_refusal(error)], True
        return points, errors, key is not None or self._partitions == 1

    def _take_rekeyed(self, records: list[Record], now: float, out: Checkpoint) -> int:
        taken, topic = 0, self._topics.rekeyed
        for source, group in groupby(
            records, lambda record: self._reader.origin(topic, record).topic
        ):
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
                feedback = decode_json(self._reader.value_of(record), _FEEDBACK)
                check_id(feedback.id)
            except InputError as error:
                self._refuse(self._topics.feedback, record, error, out)
                continue
            name = VERDICT + feedback.id.encode()
            if cache.get(name, str) != feedback.verdict:  # saying it again counts once
                cache.put(name, feedback.verdict)
                out.verdicts.append(feedback.verdict)
        return len(records)

    def _forward(self, topic: str, record: Record, key: str, out: Checkpoint) -> None:
        """Send a record with no Kafka key on to the partition that has its key's state."""
        try:
            check_key(key)
            if len(record.value or b"") > self._topics.rekeyed_bytes - _ENVELOPE_BYTES:
                raise InputError("a record this large needs a Kafka key", "too_large")
        except InputError as error:
            self._refuse(topic, record, error, out)
            return
        encoded = key.encode() or DEFAULT_KEY.encode()
        forwarded = (encoded, record.value, [self._reader.forwarding_header(topic, record)])
        out.rekeyed[partition_for(encoded, self._partitions)].append(forwarded)

    def _refuse(self, topic: str, record: Record, error: InputError, out: Checkpoint) -> None:
        out.refuse(self._reader.origin(topic, record), record.key, record.value, error)

    def _count_misplaced(self, records: list[Record], out: Checkpoint) -> None:
        if self._partitions == 1:
            return
        counts = Counter(column(records, "key"))
        valid = [key for key in counts if key and len(key) <= MAX_KEY_BYTES]
        are_misplaced = partitions_for(valid, self._partitions) != self._partition
        out.misplaced += sum(counts[key] for key in compress(valid, are_misplaced.tolist()))
