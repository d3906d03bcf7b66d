"""Reading the alarms that Kafka still holds."""

from collections.abc import AsyncIterator, Callable
from contextlib import suppress

import msgspec
from aiokafka.structs import TopicPartition
from msgspec.structs import replace

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.batches import Record
from rfsstream.kafka.client import KafkaClient, connect
from rfsstream.kafka.failures import NotAuthorizedError
from rfsstream.kafka.fetching import fetch, nearest_offset
from rfsstream.kafka.topics import Topics
from rfsstream.pipeline.messages import Alarm, encode
from rfsstream.worker.changelog import Changelog
from rfsstream.worker.copied import COPY, CopyRecord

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


async def read_history(
    client: KafkaClient, config: Config, copy: CopyRecord | None, wanted: Callable[[Record], object]
) -> AsyncIterator[tuple[Alarm, float]]:
    """The alarms, after those of the pipelines that the state was copied from."""
    for name in copy.sources if copy else ():
        topic = Topics(replace(config, name=name, topics=[])).alarms
        with suppress(NotAuthorizedError):  # the rights may have gone with the pipeline
            async for alarm, written in read_alarms(client, topic, wanted):
                if copy and written < copy.time:
                    yield alarm, written
    async for each in read_alarms(client, Topics(config).alarms, wanted):
        yield each


async def is_known(config: Config, identity: str) -> bool:
    """Whether an alarm has this as its id, or as its incident."""
    quoted = encode(identity)

    def mentions_it(record: Record) -> bool:
        return quoted in (record.value or b"")

    async def is_among(copy: CopyRecord | None) -> bool:
        async for alarm, _ in read_history(client, config, copy, mentions_it):
            if identity in (alarm.id, alarm.incident):
                return True
        return False

    async with connect(config) as client:
        if await is_among(None):
            return True
        # Only now, since it takes a read of the changelog to learn where state was copied from.
        copy = await _copy_record(client, config)
        return copy is not None and await is_among(copy)


async def _copy_record(client: KafkaClient, config: Config) -> CopyRecord | None:
    """None also if there is no changelog, or this user may not read it."""
    with suppress(RfsstreamError):
        cache = await (await Changelog.open(client, config)).cache(0, lambda name: name == COPY)
        return cache.get(COPY, CopyRecord)
    return None
