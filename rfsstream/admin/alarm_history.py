"""Reading the alarms that Kafka still holds."""

from collections.abc import AsyncIterator, Callable

import msgspec
from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.kafka.batches import Record
from rfsstream.kafka.client import KafkaClient, connect
from rfsstream.kafka.fetching import fetch, nearest_offset
from rfsstream.kafka.topics import Topics
from rfsstream.pipeline.messages import Alarm, encode

_ALARMS = msgspec.json.Decoder(Alarm)
_FETCH_BYTES = 4 << 20


async def read_alarms(
    client: KafkaClient, topic: str, wanted: Callable[[Record], object]
) -> AsyncIterator[tuple[Alarm, float]]:
    """Those of the wanted records, in each key's order, with when each was written. A topic that
    does not exist has none."""
    for number in range((await client.partition_counts([topic])).get(topic, 0)):
        part = TopicPartition(topic, number)
        position = (await client.offsets([part], earliest=True))[part]
        end = (await client.offsets([part], stable=True))[part]
        while position < end:
            if not (found := (await fetch(client, {part: position}, 0.5, _FETCH_BYTES)).get(part)):
                continue  # throttled
            if found.out_of_range:  # retention has just passed by, or the log lost its end
                position = await nearest_offset(client, part, position)
                end = min(end, (await client.offsets([part], stable=True))[part])
                continue
            position = found.position
            for record in filter(wanted, found.records):
                try:
                    yield _ALARMS.decode(record.value or b""), record.timestamp / 1000
                except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                    continue  # not rfsstream's


async def is_known(config: Config, identity: str) -> bool:
    """Whether an alarm has this as its id, or as its incident."""
    quoted = encode(identity)
    async with connect(config) as client:
        topic = Topics(config).alarms
        async for alarm, _ in read_alarms(client, topic, lambda r: quoted in (r.value or b"")):
            if identity in (alarm.id, alarm.incident):
                return True
    return False
