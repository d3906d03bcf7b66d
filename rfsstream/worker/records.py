"""What a Kafka record says of itself: its key, id, time and value, and its first place."""

import logging
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

from rfsstream.errors import InputError
from rfsstream.kafka.batches import MAX_BATCH_BYTES, MAX_BATCH_RECORDS, OversizedBatch, Record
from rfsstream.kafka.topics import Topics
from rfsstream.pipeline.decoding.columns import column
from rfsstream.pipeline.decoding.events import decode_key
from rfsstream.pipeline.decoding.fields import record_key
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.worker.checkpoint import Origin

log = logging.getLogger(__name__)

Unframe = Callable[[bytes], bytes]  # a Confluent-framed value as JSON

_ORIGIN_HEADER = "rfsstream-origin"
_ORIGIN = re.compile(r"([\w.-]+):(\d{1,9}):(\d{1,19}):(-?\d{1,19})")  # place, and timestamp


class RecordReader:
    """For one partition. A record that was forwarded keeps its first place and timestamp."""

    def __init__(self, rules: Rules, topics: Topics, partition: int, unframe: Unframe) -> None:
        self._rules, self._topics = rules, topics
        self._partition, self._unframe = partition, unframe
        self.keys_in_values = rules.settings.key_from == "value"

    def kafka_keys(self, topic: str, records: list[Record]) -> list[str] | None:
        """The records' keys, in the usual case: each has one, and was written here with it."""
        keys = column(records, "key")
        if self.keys_in_values or topic == self._topics.rekeyed or not all(keys):
            return None
        try:
            decoded = {key: key.decode() for key in set(keys)}
        except UnicodeDecodeError:
            return None
        return list(map(decoded.__getitem__, keys))

    def key_of(self, topic: str, record: Record) -> str | None:
        """The record's Kafka key, if it has one that is to be used."""
        is_ignored = self.keys_in_values and topic != self._topics.rekeyed
        return None if is_ignored else record_key(record.key)

    def key_in_value(self, record: Record) -> str | None:
        """The key in the fields that the setting `key` names, if it is set."""
        if self._rules.settings.key is None:
            return None
        return decode_key(self.value_of(record), self._rules.key_fields)

    def check_key_setting(self, records: list[Record]) -> None:
        for record in records:
            with suppress(InputError):
                if record.key and (own := self.key_in_value(record)) and own.encode() != record.key:
                    _warn_of_unused_key(",".join(self._rules.key_fields))

    def value_of(self, record: Record) -> bytes | None:
        if isinstance(record, OversizedBatch):
            raise InputError(
                f"the compressed batch that ends here holds over {MAX_BATCH_BYTES >> 20} MiB or "
                f"{MAX_BATCH_RECORDS:,} records, and none was read; send smaller batches",
                "too_large",
            )
        value = record.value
        return self._unframe(value) if value and value[0] == 0 else value

    def id_of(self, topic: str, record: Record) -> str:
        """The id of a record that states none."""
        if topic == self._topics.rekeyed:
            return _first_written(record)[0]
        return f"{topic}:{self._partition}:{record.offset}"

    def time_of(self, topic: str, record: Record, now: float) -> float:
        """The time of a record that states none."""
        is_rekeyed = topic == self._topics.rekeyed
        timestamp = _first_written(record)[1] if is_rekeyed else record.timestamp
        return timestamp / 1000 if timestamp >= 0 else now

    def origin(self, topic: str, record: Record) -> Origin:
        if topic == self._topics.rekeyed and (found := _origin_header(record)):
            return Origin(found[1], int(found[2]), int(found[3]))
        return Origin(topic, self._partition, record.offset)

    def forwarding_header(self, topic: str, record: Record) -> tuple[str, bytes]:
        origin = f"{topic}:{self._partition}:{record.offset}:{record.timestamp}"
        return _ORIGIN_HEADER, origin.encode()


@cache  # so that it is said once, and not for each partition
def _warn_of_unused_key(fields: str) -> None:
    log.warning(
        "key is set to %s, but records have another Kafka key, which is used in its place. If that "
        'is a row id or is not text, set key_from = "value"',
        fields,
    )


def timestamps(records: Sequence[Record], now: float) -> list[float]:
    """The times of records that state none, and were not forwarded."""
    return [stamp / 1000 if stamp >= 0 else now for stamp in column(records, "timestamp")]


def _origin_header(record: Record) -> re.Match[str] | None:
    header = dict(record.headers).get(_ORIGIN_HEADER) or b""
    return _ORIGIN.fullmatch(header.decode("latin-1"))


def _first_written(record: Record) -> tuple[str, int]:
    """A forwarded record's first place, and its first timestamp."""
    if (found := _origin_header(record)) is None:
        raise InputError("only workers write to this topic; send to the events or points topic")
    return ":".join(found.group(1, 2, 3)), int(found[4])
