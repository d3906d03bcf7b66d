"""Finding a key's state in the changelog, which needs no worker and works whichever owns it."""

from typing import Any

from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError, StateError
from rfsstream.kafka.client import KafkaClient, connect
from rfsstream.kafka.topics import Topics, partition_for
from rfsstream.pipeline.decoding.validation import check_key
from rfsstream.pipeline.settings.rules import Recipe
from rfsstream.pipeline.state.cache import MemoryStore, StateCache
from rfsstream.pipeline.state.entries import KEY, META, PART
from rfsstream.pipeline.state.inspection import describe_key
from rfsstream.worker.progress import PROGRESS, PartitionProgress, recipe_name
from rfsstream.worker.recovery import read_log


async def inspect_key(config: Config, key: str) -> dict[str, Any]:
    check_key(key)
    topic = Topics(config).changelog
    async with connect(config) as client:
        if not (count := (await client.partition_counts([topic])).get(topic)):
            raise RfsstreamError(f"no worker named {config.name!r} has run here: check --name")
        usual = partition_for(key.encode(), count)
        for number in sorted(range(count), key=lambda number: number != usual):
            cache = await _read_entries(client, TopicPartition(topic, number), key)
            if state := cache.find(key):
                recipe = cache.get(recipe_name(state.detector.fingerprint), Recipe)
                if recipe is None:
                    raise StateError(f"the changelog does not say which detector {key!r} has")
                frames = (cache.get(PROGRESS, PartitionProgress) or PartitionProgress()).frames
                return describe_key(key, state, recipe, frames) | {"partition": number}
    raise RfsstreamError(f"the key {key!r} has no state: it has not been seen, or has expired")


async def _read_entries(client: KafkaClient, part: TopicPartition, key: str) -> StateCache:
    """The key's entry, and the partition's own."""
    store, name, parts = MemoryStore(), KEY + key.encode(), PART + key.encode()
    start, end = (
        await client.offsets([part], earliest=True),
        await client.offsets([part], stable=True),
    )
    async for found in read_log(client, part, start[part], end[part]):
        store.apply(
            {
                r.key: r.value
                for r in found.records
                if r.key and (r.key == name or r.key[:2] == META or r.key[:-4] == parts)
            }
        )
    return StateCache(store)
