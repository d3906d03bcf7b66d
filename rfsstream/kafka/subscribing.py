"""Following an output topic, as a `read_committed` subscriber with no group."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from typing import TypeVar

import msgspec
from aiokafka.errors import KafkaError
from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.batches import Record
from rfsstream.kafka.client import KafkaClient, connect
from rfsstream.kafka.failures import is_retriable
from rfsstream.kafka.fetching import fetch, nearest_offset

log = logging.getLogger(__name__)

T = TypeVar("T")

_FETCH_BYTES = 1 << 20


async def subscribe(
    config: Config,
    topic: str,
    as_type: type[T],
    only_new: bool = False,
    follow: bool = True,
    caught_up: asyncio.Event | None = None,
) -> AsyncGenerator[list[T]]:
    """Yield the topic's messages in batches, riding out a broker's absence.

    On reaching what is now the end, set `caught_up`; and stop there, unless told to `follow`.
    """
    async with connect(config) as client:
        counts = await client.partition_counts([topic])
    if topic not in counts and not follow:
        raise RfsstreamError(f"there is no topic {topic}: start a worker, or check --name")
    if topic not in counts:
        log.info("waiting for a worker to create the topic %s", topic)
    positions: dict[TopicPartition, int] = {}
    stops: dict[TopicPartition, int] = {}
    decoder, warned, topic_id = msgspec.json.Decoder(as_type), False, b""
    while True:
        try:
            async with KafkaClient(config) as client:
                count = (await client.partition_counts([topic])).get(topic, 0)
                parts = [TopicPartition(topic, number) for number in range(count)]
                if count and topic_id != (topic_id := client.topics[topic].id):
                    only_new = only_new and not positions
                    positions, stops = {}, {}  # it is new, or was deleted and made again
                stops = stops or await client.offsets(parts, stable=True)
                starts = stops if only_new else await client.offsets(parts, earliest=True)
                positions = starts | positions
                while positions:
                    if all(positions[part] >= stops[part] for part in stops):
                        if caught_up:
                            caught_up.set()
                        if not follow:
                            return
                    records: list[Record] = []
                    for part, found in (await fetch(client, positions, 0.5, _FETCH_BYTES)).items():
                        records += found.records
                        positions[part] = found.position
                        if found.out_of_range:
                            positions[part] = await nearest_offset(client, part, found.position)
                    warned = False
                    yield _decode_all(records, decoder)
        except (KafkaError, OSError) as error:
            if not is_retriable(error):
                raise RfsstreamError(f"cannot read {topic}: {error}") from error
            if not warned:
                log.warning("cannot read %s for now, and will keep trying: %s", topic, error)
            warned = True
        await asyncio.sleep(0.5)


def _decode_all(records: list[Record], decoder: msgspec.json.Decoder[T]) -> list[T]:
    messages = []
    for record in records:
        try:
            messages.append(decoder.decode(record.value or b""))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            log.warning("skipped the record at offset %d: it is not rfsstream's", record.offset)
    return messages
