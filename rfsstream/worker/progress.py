"""Where a partition stands in its input, and the facts about it that each checkpoint stores."""

import logging

from aiokafka.structs import TopicPartition
from msgspec import Struct

from rfsstream.kafka.client import KafkaClient
from rfsstream.pipeline.state.entries import META

log = logging.getLogger(__name__)

PROGRESS = META + b"progress"

# Kafka expires an absent group's offsets after days. Gone sooner, they were deleted on purpose.
_EXPIRY_SECONDS = 86_400


class PartitionProgress(Struct, array_like=True):
    positions: dict[str, int] = {}  # by topic; a spare copy of the group's offsets
    time: float = 0.0
    keys: int = 0
    open_incidents: int = 0
    has_rekeyed: bool = False  # whether records have come by way of other partitions
    frames: bool = False  # whether times are frame numbers


def recipe_name(fingerprint: int) -> bytes:
    """The entry that says how to build a fingerprint's detector, for `inspect`."""
    return META + b"recipe:%d" % fingerprint


def starting_positions(
    committed: dict[TopicPartition, int],
    sources: list[TopicPartition],
    progress: PartitionProgress,
    now: float,
) -> dict[TopicPartition, int]:
    """The group's offsets rule, so that Kafka's own tools can move them."""
    spare = progress.positions if now - progress.time > _EXPIRY_SECONDS else {}
    return {part: committed.get(part, spare.get(part.topic, 0)) for part in sources}


async def reposition(client: KafkaClient, part: TopicPartition, position: int) -> tuple[int, int]:
    """Where to read when `position` is not in the log, and how many offsets that skips."""
    start = (await client.offsets([part], earliest=True))[part]
    if position > start:
        log.error("%s:%d is shorter than it was: reading it again from its start", *part)
    elif position:
        log.error("%s:%d: Kafka deleted %d offsets before they were read", *part, start - position)
    return start, max(0, start - position) if position else 0
