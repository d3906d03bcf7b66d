"""Where a partition stands in its input, and the facts about it that each checkpoint stores."""

import logging

from aiokafka.structs import TopicPartition
from msgspec import Struct

from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.failures import LogChangedError
from rfsstream.kafka.fetching import nearest_offset
from rfsstream.kafka.topics import Topics, check_count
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
    partitions: int = 0  # how many the keys are shared among
    topic_ids: dict[str, bytes] = {}  # of the topics that `positions` are in
    epochs: dict[str, int] = {}  # the leader epoch of the record before each position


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


async def checked_position(
    client: KafkaClient, part: TopicPartition, position: int, progress: PartitionProgress
) -> int:
    """Where to read, if the topic was replaced or its log truncated since the last checkpoint."""
    topic, topic_id = part.topic, client.topics[part.topic].id
    known_id, progress.topic_ids[topic] = progress.topic_ids.get(topic), topic_id
    if known_id and topic_id and known_id != topic_id:
        log.warning("%s:%d was deleted and created again: reading it from its start", *part)
        resumed = progress.positions[topic] = 0
    elif position != progress.positions.get(topic):  # moved by hand
        resumed = position
    elif (
        (epoch := progress.epochs.get(topic, -1)) >= 0
        and (end := await client.epoch_end(part, epoch)) is not None
        and end < position
    ):
        log.warning("%s:%d was truncated: resuming at offset %d, not %d", *part, end, position)
        resumed = progress.positions[topic] = end
    else:
        return position
    progress.epochs.pop(topic, None)
    return resumed


async def reposition(
    client: KafkaClient, part: TopicPartition, position: int, progress: PartitionProgress
) -> int:
    """Where to read when `position` is not in the log."""
    await client.partition_counts([part.topic])
    if client.topics[part.topic].id != progress.topic_ids.get(part.topic):
        raise LogChangedError(f"{part.topic} was deleted and created again")
    progress.epochs.pop(part.topic, None)
    nearest = await nearest_offset(client, part, position)
    if nearest < position:
        # An offset that was set past the end by hand hides nothing that is not yet read.
        nearest = min(nearest, progress.positions.get(part.topic, nearest))
        log.warning("%s:%d ends before offset %d: resuming at %d", *part, position, nearest)
    elif 0 < position < nearest:
        log.error(
            "%s:%d: Kafka deleted %d offsets before they were read", *part, nearest - position
        )
    return nearest


def commit_note(client: KafkaClient, topics: Topics, partitions: int) -> str:
    """Committed with each offset, so that any worker can learn the count with one request."""
    return f"{client.topics[topics.changelog].id.hex()}:{partitions}"


async def check_not_grown(client: KafkaClient, group: str, topics: Topics, count: int) -> None:
    """Refuse before a new partition starts: its own changelog is empty, and cannot tell."""
    parts = [TopicPartition(topic, number) for topic in topics.sources for number in range(count)]
    changelog_id = client.topics[topics.changelog].id.hex()
    for _, note in (await client.commits(group, parts)).values():
        noted_id, _, noted_count = note.partition(":")
        if changelog_id and noted_id == changelog_id and noted_count.isdecimal():
            check_count(int(noted_count), count)
