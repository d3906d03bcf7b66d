"""What the benchmarks share: their sizes, a directory, and a client of the one broker."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from itertools import count, zip_longest
from pathlib import Path

from aiokafka.errors import NotLeaderForPartitionError, UnknownTopicOrPartitionError
from aiokafka.protocol.admin import DeleteTopicsRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.structs import TopicPartition

from benchmarks.speed.events import PARTITIONS, Burst
from rfsstream.config import Config
from rfsstream.kafka.batches import Record
from rfsstream.kafka.client import KafkaClient, each_partition, raise_for
from rfsstream.kafka.fetching import fetch
from rfsstream.kafka.topics import Topics

Positions = dict[TopicPartition, int]


class BenchmarkError(Exception):
    """A contender failed, or did not do all of its work."""


def partitions_of(topic: str) -> list[TopicPartition]:
    return [TopicPartition(topic, number) for number in range(PARTITIONS)]


@dataclass(frozen=True)
class Effort:
    repeats: int
    scale: float

    def sized(self, full: int, least: int = 1) -> int:
        return max(least, round(full * self.scale))


@dataclass(frozen=True)
class Rig(Effort):
    directory: Path
    broker: str
    client: KafkaClient
    _numbers: count = field(default_factory=count)

    async def new_topics(self, kind: str) -> tuple[str, Topics]:
        """A fresh name, and its topics."""
        name = f"{kind}-{next(self._numbers)}"
        topics = Topics(Config(name=name, partitions=PARTITIONS))
        await topics.ensure(self.client, topics.all)
        while True:  # a new partition has a leader a moment before the leader knows it
            try:
                await self.client.offsets(p for topic in topics.all for p in partitions_of(topic))
                return name, topics
            except (NotLeaderForPartitionError, UnknownTopicOrPartitionError):
                await asyncio.sleep(0.1)

    async def delete_topics(self, topics: Topics) -> None:
        await self.client.send(self.client.controller, DeleteTopicsRequest(topics.all, 20_000))

    def another_client(self) -> KafkaClient:
        return KafkaClient(Config(broker=self.broker))

    async def send(self, topic: str, burst: Burst) -> None:
        """Send the burst, far faster than any contender can take it."""
        (leader,) = self.client.by_leader(partitions_of(topic))
        for row in zip_longest(*burst.batches.values()):
            data = [(topic, [pair for pair in zip(burst.batches, row, strict=True) if pair[1]])]
            response = await self.client.send(leader, ProduceRequest(None, 1, 20_000, data))
            for part, (code, *_) in each_partition(response.topics):
                raise_for(code, part)

    async def read(self, positions: Positions) -> AsyncIterator[tuple[int, list[Record]]]:
        """Partitions' committed records, from `positions` to the end. It moves the positions."""
        for part, end in (await self.client.offsets(positions)).items():
            while positions[part] < end:
                found = (await fetch(self.client, {part: positions[part]}, 0.1, 4 << 20))[part]
                positions[part] = found.position
                yield part.partition, found.records

    def log_bytes(self, topic: str) -> int:
        """The topic's size on the broker's disk."""
        return sum(path.stat().st_size for path in self.directory.glob(f"kafka/*/{topic}-*/*.log"))
