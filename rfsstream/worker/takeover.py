"""Taking a partition over: fence its last owner, recover its state, and find where it stopped."""

import logging
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple

from aiokafka.structs import TopicPartition

from rfsstream.kafka.link import Link
from rfsstream.kafka.transactions import TransactionalWriter
from rfsstream.pipeline.ledger import Ledger
from rfsstream.pipeline.state import encode_value
from rfsstream.worker.context import Shared
from rfsstream.worker.progress import PROGRESS, Progress, recipe_name, starting_positions
from rfsstream.worker.recovery import LINEAGE, recover
from rfsstream.worker.store import Mark, PartitionStore

log = logging.getLogger(__name__)


class Takeover(NamedTuple):
    writer: TransactionalWriter
    changelog: TopicPartition
    mark: Mark
    ledger: Ledger
    progress: Progress
    committed: dict[TopicPartition, int]  # the group's offsets
    positions: dict[TopicPartition, int]  # where to read from


async def take_over(
    shared: Shared, number: int, link: Link, store: PartitionStore, on_step: Callable[[], None]
) -> Takeover:
    """Opens the store, which the caller is to close."""
    group, topics, mark = shared.config.name, shared.topics, store.open()
    sources = [TopicPartition(topic, number) for topic in topics.sources]
    changelog = TopicPartition(topics.changelog, number)
    writer = TransactionalWriter(link, f"{group}-{number}", group)

    await link.partition_counts(topics.all)
    # A worker that was paused and replaced must not fence its successor.
    await link.confirm_member(group, *shared.membership)
    await writer.fence()
    mark = await recover(link, changelog, store, mark, shared.metrics, on_step)
    committed = await link.committed(group, sources, stable=True)
    await link.confirm_member(group, *shared.membership)

    ledger = Ledger(store)
    if not mark.lineage:
        if any(committed.values()):
            log.warning("partition %d: its changelog is empty, so its keys start afresh", number)
        mark.lineage = uuid.uuid4().hex
        ledger.put(LINEAGE, mark.lineage)
    for policy in shared.rules.policies:
        name = recipe_name(policy.layout)
        if store.get(name) != encode_value(policy.recipe):
            ledger.put(name, policy.recipe)

    progress = ledger.get(PROGRESS, Progress) or Progress()
    positions = starting_positions(committed, sources, progress, time.time())
    committed = dict.fromkeys(sources, 0) | committed
    return Takeover(writer, changelog, mark, ledger, progress, committed, positions)
