"""Making sure that no worker of a pipeline is at work."""

import asyncio
import time

from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.structs import TopicPartition

from rfsstream.errors import RfsstreamError
from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.failures import raise_for

_SETTLING_SECONDS = 30.0


async def check_no_workers(client: KafkaClient, name: str) -> None:
    response = await client.send(await client.coordinator(name), DescribeGroupsRequest([name]))
    ((code, _, _, _, _, members, *_),) = response.groups
    raise_for(code, name)
    if members:
        raise RfsstreamError(
            f"{name!r} has running workers ({len(members)}): stop them first. One that was killed "
            "counts until its session_timeout has passed"
        )


async def settled_ends(
    client: KafkaClient, parts: list[TopicPartition]
) -> dict[TopicPartition, int]:
    """Where the logs end, once the transactions that were under way in them have ended."""
    deadline = time.monotonic() + _SETTLING_SECONDS
    while True:
        begun, stable = await client.offsets(parts), await client.offsets(parts, stable=True)
        if not (unsettled := [part for part in parts if stable[part] < begun[part]]):
            return stable
        if time.monotonic() > deadline:
            topic, number = unsettled[0]
            raise RfsstreamError(f"a transaction is still open in partition {number} of {topic}")
        await asyncio.sleep(0.1)
