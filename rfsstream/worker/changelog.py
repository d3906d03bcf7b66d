"""Reading a pipeline's committed state from its changelog. It needs no worker, and pauses none.

This is the one place outside a worker's own recovery that knows how records become entries: a
name's last record is its value, and a tombstone deletes it. Values pass through a fetch at a time,
so memory holds only what the caller keeps of them.
"""

import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import TypeVar

from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.batches import Record
from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.topics import Topics
from rfsstream.pipeline.state.cache import MemoryStore, StateCache
from rfsstream.pipeline.state.entries import KEY
from rfsstream.worker.recovery import read_log

T = TypeVar("T")

Entries = dict[bytes, bytes]  # values by name, as `decode_value` reads them
Wanted = Callable[[bytes], object]  # whether an entry's name is of interest

_MOST_PASSES = 4
_SHORT_PASS_SECONDS = 1.0


class Changelog:
    """Each method reads one partition, up to a commit no older than the call."""

    def __init__(self, client: KafkaClient, topic: str, partitions: int) -> None:
        self._client, self.topic, self.partitions = client, topic, partitions

    @classmethod
    async def open(cls, client: KafkaClient, config: Config) -> "Changelog":
        topic = Topics(config).changelog
        if not (count := (await client.partition_counts([topic])).get(topic)):
            raise RfsstreamError(f"no worker named {config.name!r} has run here: check --name")
        return cls(client, topic, count)

    async def summaries(
        self, number: int, wanted: Wanted, summarise: Callable[[Entries], Iterable[T | None]]
    ) -> dict[bytes, T]:
        """What `summarise` makes of each wanted entry, by name.

        It is given entries in batches, and returns a result for each, or None to leave one out.
        It may be given an entry's earlier values first.
        """
        kept: dict[bytes, T] = {}
        async for records in self._records(number):
            changes = {r.key: r.value for r in records if r.key and wanted(r.key)}
            entries = {name: value for name, value in changes.items() if value is not None}
            results = dict(zip(entries, summarise(entries), strict=True))
            for name in changes:
                if (result := results.get(name)) is None:
                    kept.pop(name, None)
                else:
                    kept[name] = result
        return kept

    async def cache(self, number: int, wanted: Wanted) -> StateCache:
        """The wanted entries, whole and in memory: for a few."""
        store = MemoryStore()
        store.entries = await self.summaries(number, wanted, dict.values)
        return StateCache(store)

    async def entries(self, number: int, wanted: Wanted) -> AsyncIterator[Entries]:
        """Each wanted entry once, in batches. It reads twice, so nothing may write meanwhile."""
        last: dict[bytes | None, int] = {}
        async for records in self._records(number):
            last |= {r.key: r.offset for r in records if r.key and wanted(r.key)}
        async for records in self._records(number):
            latest = (r for r in records if last.get(r.key) == r.offset)
            yield {r.key: r.value for r in latest if r.key and r.value is not None}

    async def keys(self, number: int, matches: Callable[[str], object]) -> list[str]:
        """The keys that have state, and match."""
        found = await self.summaries(
            number,
            lambda name: name.startswith(KEY) and matches(key_in(name)),
            lambda entries: map(key_in, entries),
        )
        return list(found.values())

    async def _records(self, number: int) -> AsyncIterator[list[Record]]:
        """While a long read goes on, compaction may remove a record that is still ahead of it, for
        a newer one past the end that it set out for. So it goes on to the new end."""
        client, part = self._client, TopicPartition(self.topic, number)
        position = (await client.offsets([part], earliest=True))[part]
        for _ in range(_MOST_PASSES):
            began, end = time.monotonic(), (await client.offsets([part], stable=True))[part]
            async for found in read_log(client, part, position, end):
                # A fetch may run past the end, and stop in the middle of a transaction.
                yield [record for record in found.records if record.offset < end]
            position = max(position, end)
            if time.monotonic() - began < _SHORT_PASS_SECONDS:
                return


def key_in(name: bytes) -> str:
    """The key whose own entry has this name."""
    return name[len(KEY) :].decode(errors="replace")
