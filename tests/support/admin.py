"""Making and changing topics, as an operator would, through confluent-kafka."""

import asyncio

from aiokafka.protocol.types import Array, Boolean, Float64, Int16, Int32, Schema, String
from confluent_kafka import TopicPartition, admin

from rfsstream.config import Config
from rfsstream.kafka import requests
from rfsstream.kafka.client import KafkaClient
from tests.support.topics import client_settings
from tests.support.waiting import wait_until


def _client(broker):
    return admin.AdminClient(client_settings(broker))


def _wait_for_partitions(client, topic, count):
    def has_them():
        found = client.list_topics(timeout=30).topics.get(topic)
        return count == sum(p.leader >= 0 for p in (found.partitions.values() if found else ()))

    wait_until(has_them)


def create_topic(broker, topic, partitions=1, settings=None):
    client = _client(broker)
    client.create_topics([admin.NewTopic(topic, partitions, config=settings or {})])[topic].result()
    _wait_for_partitions(client, topic, partitions)


def add_partitions(broker, topic, total):
    client = _client(broker)
    client.create_partitions([admin.NewPartitions(topic, total)])[topic].result(60)
    _wait_for_partitions(client, topic, total)


def set_topic_settings(broker, topic, settings):
    entries = [
        admin.ConfigEntry(name, str(value), incremental_operation=admin.AlterConfigOpType.SET)
        for name, value in settings.items()
    ]
    client = _client(broker)
    resource = admin.ConfigResource("topic", topic, incremental_configs=entries)
    client.incremental_alter_configs([resource])[resource].result(60)


def topic_settings(broker, topic):
    client, resource = _client(broker), admin.ConfigResource("topic", topic)
    entries = client.describe_configs([resource])[resource].result(60)
    return {name: entry.value for name, entry in entries.items()}


def delete_records(broker, topic, before):
    """Delete the start of partition 0, as retention would."""
    client = _client(broker)
    (done,) = client.delete_records([TopicPartition(topic, 0, before)]).values()
    done.result(60)


def delete_topic(broker, topic):
    client = _client(broker)
    client.delete_topics([topic])[topic].result(60)
    wait_until(lambda: topic not in client.list_topics(timeout=30).topics)


def allow(broker, user, operations, kind, prefix):
    """Give the user these rights on every resource of this kind whose name has the prefix."""
    where = (admin.ResourceType[kind], prefix, admin.ResourcePatternType.PREFIXED)
    bindings = [
        admin.AclBinding(
            *where, f"User:{user}", "*", admin.AclOperation[name], admin.AclPermissionType.ALLOW
        )
        for name in operations.split()
    ]
    client = _client(broker)
    for done in client.create_acls(bindings).values():
        done.result(60)


_ENTITY = ("entity", Array(("type", String()), ("name", String())))
_QUOTAS = ("changes", Array(("key", String()), ("value", Float64), ("remove", Boolean)))
_RESULTS = ("results", Array(("error_code", Int16), ("message", String()), _ENTITY))
_ALTER_QUOTAS = requests._version(
    49,
    0,
    Schema(("entries", Array(_ENTITY, _QUOTAS)), ("validate_only", Boolean)),
    Schema(("throttle_time_ms", Int32), _RESULTS),
)


def set_quota(broker, name, bytes_per_second):
    """For all of rfsstream's clients together; None lifts it. confluent-kafka has no such call."""
    change = (name, float(bytes_per_second or 0), bytes_per_second is None)
    request = requests._Prepared([_ALTER_QUOTAS], [([("client-id", "rfsstream")], [change])], False)

    async def ask():
        async with KafkaClient(Config(broker=broker)) as client:
            return (await client.send(None, request)).results

    ((code, message, _),) = asyncio.run(ask())
    assert code == 0, message
