"""Ending the incidents that were open when a changelog was lost. Nothing else ever would."""

import logging
import time

import msgspec
from aiokafka.structs import TopicPartition

from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.failures import NotAuthorizedError
from rfsstream.kafka.topics import partition_for
from rfsstream.pipeline.messages import Alarm
from rfsstream.pipeline.scoring.incidents import end_without_score
from rfsstream.pipeline.state.model import IncidentBlock, KeyState
from rfsstream.worker.context import Shared
from rfsstream.worker.recovery import read_log

log = logging.getLogger(__name__)


async def resolve_orphans(shared: Shared, client: KafkaClient, number: int) -> list[Alarm]:
    """A last message for each incident of this partition that the alarm topic shows as open."""
    topics, counts = shared.topics, shared.counts
    try:
        part = TopicPartition(topics.alarms, number % counts[topics.alarms])
        still_open = await _open_incidents(client, part)
    except NotAuthorizedError as error:
        log.warning("partition %d: cannot resolve its earlier incidents: %s", number, error)
        return []
    count, alarms = counts[topics.changelog], []
    for (key, incident), cause in still_open.items():
        # With fewer partitions of alarms, other partitions write to this one too.
        if counts[topics.alarms] >= count or partition_for(key.encode(), count) == number:
            state, policy = (
                KeyState(incident=IncidentBlock(0, incident, cause)),
                shared.rules.policy_for(key),
            )
            alarms += end_without_score(key, state, policy, time.time(), "the key's state was lost")
    return alarms


async def _open_incidents(client: KafkaClient, part: TopicPartition) -> dict[tuple[str, str], str]:
    """Each one's key and id, with its cause."""
    start = (await client.offsets([part], earliest=True))[part]
    end = (await client.offsets([part], stable=True))[part]
    decoder = msgspec.json.Decoder(Alarm)
    causes: dict[tuple[str, str], str] = {}
    async for found in read_log(client, part, start, end):
        for record in found.records:
            try:
                alarm = decoder.decode(record.value or b"")
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                continue  # not rfsstream's
            if alarm.type == "resolved":
                causes.pop((alarm.key, alarm.incident), None)
            else:
                causes.setdefault((alarm.key, alarm.incident), alarm.cause)
    return causes
