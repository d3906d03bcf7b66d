"""Finding a key's state in the changelog, which needs no worker and works whichever owns it."""

from typing import Any

from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError, StateError
from rfsstream.kafka.link import Link, connect
from rfsstream.kafka.topics import Topics, partition_for
from rfsstream.pipeline.inspection import describe_key
from rfsstream.pipeline.ledger import Ledger, MemoryStore
from rfsstream.pipeline.rules import Recipe
from rfsstream.pipeline.state import KEY, META
from rfsstream.pipeline.validation import check_key
from rfsstream.worker.progress import PROGRESS, Progress, recipe_name
from rfsstream.worker.recovery import read_log


async def inspect_key(config: Config, key: str) -> dict[str, Any]:
    check_key(key)
    topic = Topics(config).changelog
    async with connect(config) as link:
        if not (count := (await link.partition_counts([topic])).get(topic)):
            raise RfsstreamError(f"no worker named {config.name!r} has run here: check --name")
        usual = partition_for(key.encode(), count)
        for number in sorted(range(count), key=lambda number: number != usual):
            ledger = await _read_entries(link, TopicPartition(topic, number), key)
            if state := ledger.find(key):
                recipe = ledger.get(recipe_name(state.layout), Recipe)
                if recipe is None:
                    raise StateError(f"the changelog does not say which detector {key!r} has")
                frames = (ledger.get(PROGRESS, Progress) or Progress()).frames
                return describe_key(key, state, recipe, frames) | {"partition": number}
    raise RfsstreamError(f"the key {key!r} has no state: it has not been seen, or has expired")


async def _read_entries(link: Link, part: TopicPartition, key: str) -> Ledger:
    """The key's entry, and the partition's own."""
    store, name = MemoryStore(), KEY + key.encode()
    start, end = await link.offsets([part], earliest=True), await link.offsets([part], stable=True)
    async for found in read_log(link, part, start[part], end[part]):
        store.apply(
            {
                r.key: r.value
                for r in found.records
                if r.key and (r.key == name or r.key[:2] == META)
            }
        )
    return Ledger(store)
