"""The events that every contender is given, as Kafka record batches that are ready to send."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import msgspec
import numpy as np
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from rfsstream.kafka.topics import partition_for
from rfsstream.stats.arrays import Ints

PARTITIONS = 8
KEYS = 1000
POINTS = 10
WARM_UP = 64  # events of each key before anything is timed

_BATCH_BYTES = 256 << 10
_POOL_POINTS = 500_000
_DECIMALS = 12  # which makes an event of ten points about 400 bytes
_START = np.datetime64("2024-01-01T00:00:00")
_EVENT = b'{"key":"%s","id":"%d","time":"%sZ",%s}'
_POINT = b'{"key":"%s","time":"%sZ","x":%r,"y":%r}'
_WINDOW_SECONDS = 3600
# As in a live stream with the default grace, each point is within the grace of its key's clock.
WINDOW_FLAGS = ("--window", "1h", "--grace", "1h", "--features", "x", "--features", "y")


@dataclass(frozen=True)
class Burst:
    records: int
    batches: dict[int, list[bytes]]  # by partition
    windows: int | None = None  # how many it closes, if its records are single points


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
    """Poisson numbers of standard normal points, as a field of JSON."""
    random = np.random.default_rng(points)
    return [
        b'"points":' + msgspec.json.encode(random.normal(size=(size, 2)).round(_DECIMALS).tolist())
        for size in random.poisson(points, _POOL_POINTS // points)
    ]


def key_names(keys: int, prefix: str = "key") -> list[bytes]:
    """In an order unrelated to the names, which all have one length."""
    order, digits = np.random.default_rng(0).permutation(keys).tolist(), len(str(keys - 1))
    return [f"{prefix}-{number:0{digits}}".encode() for number in order]


class Stream:
    """Keys take turns, and each event is newer than the last.

    Streams that are made alike and asked alike give the same records.
    """

    def __init__(self, keys: Sequence[bytes] = (), points: int = POINTS, sent: int = 0) -> None:
        self.keys = keys or key_names(KEYS)
        self.partitions = [partition_for(key, PARTITIONS) for key in self.keys]
        self.sent = sent  # also the next event's id
        self._random, self._points = np.random.default_rng(sent), points

    def warm_up(self) -> Burst:
        return self.take(WARM_UP * len(self.keys))

    def take(self, records: int) -> Burst:
        return self.take_for(np.arange(self.sent, self.sent + records) % len(self.keys))

    def take_for(self, turns: Ints) -> Burst:
        """An event for the key at each of these places."""
        numbers = np.arange(self.sent, self.sent + len(turns))
        self.sent += len(turns)
        keys, partitions = self.keys, self.partitions
        return pack(
            (partitions[turn], keys[turn], _EVENT % (keys[turn], number, when, field))
            for number, turn, when, field in zip(
                numbers.tolist(),
                turns.tolist(),
                _times(numbers),
                self._fields(len(turns)),
                strict=True,
            )
        )

    def _fields(self, events: int) -> list[bytes]:
        patterns = _patterns(self._points)
        return [patterns[n] for n in self._random.integers(len(patterns), size=events).tolist()]


class Counts(Stream):
    """Events that give the number of their points in place of the points."""

    def _fields(self, events: int) -> list[bytes]:
        return [b'"counts":[%d]' % n for n in self._random.poisson(self._points, events).tolist()]


class SinglePoints(Stream):
    """A record for each point, in order of time, for a worker with `WINDOW_FLAGS`.

    A burst fills whole windows of every key. A window's first point closes the one before the last,
    so after the first burst each closes as many windows as it fills. `sent` counts a key's windows.
    """

    def warm_up(self) -> Burst:
        return self.take((WARM_UP + 2) * self._points * len(self.keys))

    def take(self, records: int) -> Burst:
        """About so many points."""
        keys, partitions, first = self.keys, self.partitions, self.sent
        self.sent += max(1, round(records / (self._points * len(keys))))
        sizes = self._random.poisson(self._points, (self.sent - first) * len(keys)).clip(1)
        windows, turns = np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(keys))
        # A quiet key's clock runs on. With the second half of each window empty, a pause between
        # bursts closes none.
        within = self._random.integers(1, _WINDOW_SECONDS // 2, len(turns))
        within[sizes.cumsum() - 1] = _WINDOW_SECONDS // 2  # within the grace of any in the next
        seconds = (first + windows) * _WINDOW_SECONDS + within
        order = seconds.argsort(kind="stable")
        points = self._random.normal(size=(len(turns), 2)).round(_DECIMALS).tolist()
        burst = pack(
            (partitions[turn], keys[turn], _POINT % (keys[turn], when, *point))
            for turn, when, point in zip(
                turns[order].tolist(), _times(seconds[order]), points, strict=True
            )
        )
        return replace(burst, windows=(max(2, self.sent) - max(2, first)) * len(keys))


def _times(seconds: Ints) -> list[bytes]:
    return (_START + seconds).astype("S19").tolist()
