"""The events that every contender is given, as Kafka record batches that are ready to send."""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import msgspec
import numpy as np
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from rfsstream.kafka.topics import partition_for

PARTITIONS = 8
KEYS = 1000
POINTS = 10
WARM_UP = 64  # events of each key before anything is timed

_BATCH_BYTES = 256 << 10
_POOL_POINTS = 500_000
_DECIMALS = 12  # which makes an event of ten points about 400 bytes
_START = np.datetime64("2024-01-01T00:00:00")
_EVENT = b'{"key":"%s","id":"%d","time":"%sZ","points":%s}'


@dataclass(frozen=True)
class Burst:
    records: int
    batches: dict[int, list[bytes]]  # by partition


def pack(records: Iterable[tuple[int, bytes, bytes]]) -> Burst:
    """Batch partitions, keys and values as a producer would."""
    grouped = defaultdict(list)
    for partition, key, value in records:
        grouped[partition].append((key, value))
    batches = {partition: _batches(pairs) for partition, pairs in grouped.items()}
    return Burst(sum(map(len, grouped.values())), batches)


def _batches(pairs: list[tuple[bytes, bytes]]) -> list[bytes]:
    batches, done, now = [], 0, int(1000 * time.time())
    while done < len(pairs):
        builder, first = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, _BATCH_BYTES), done
        while done < len(pairs) and builder.append(done - first, now, *pairs[done], []):
            done += 1
        batches.append(bytes(builder.build()))
    return batches


@cache
def _patterns(points: int) -> list[bytes]:
    """Poisson numbers of standard normal points, as JSON."""
    random = np.random.default_rng(points)
    return [
        msgspec.json.encode(random.normal(size=(size, 2)).round(_DECIMALS).tolist())
        for size in random.poisson(points, _POOL_POINTS // points)
    ]


class Stream:
    """Keys take turns, in an order unrelated to their names, and each event is newer than the last.

    Streams that are made alike and asked alike give the same events.
    """

    def __init__(self, keys: int = KEYS, points: int = POINTS, prefix: str = "key") -> None:
        self._random = np.random.default_rng(0)
        self._keys = [f"{prefix}-{n}".encode() for n in self._random.permutation(keys).tolist()]
        self._partitions = [partition_for(key, PARTITIONS) for key in self._keys]
        self._patterns = _patterns(points)
        self.sent = 0  # also the next event's id

    def warm_up(self) -> Burst:
        return self.take(WARM_UP * len(self._keys))

    def take(self, events: int) -> Burst:
        numbers = np.arange(self.sent, self.sent + events)
        self.sent += events
        keys, partitions, patterns = self._keys, self._partitions, self._patterns
        return pack(
            (partitions[turn], keys[turn], _EVENT % (keys[turn], number, when, patterns[pattern]))
            for number, turn, when, pattern in zip(
                numbers.tolist(),
                (numbers % len(keys)).tolist(),
                (_START + numbers).astype("S19").tolist(),
                self._random.integers(len(patterns), size=events).tolist(),
                strict=True,
            )
        )
