"""Making topics, and reaching the cluster that holds them."""

import asyncio

import pytest

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka import checks
from rfsstream.kafka.checks import check_cluster
from rfsstream.kafka.client import KafkaClient, connect
from rfsstream.kafka.connection import UnreachableError
from rfsstream.kafka.topics import Topics, partition_for
from rfsstream.local.broker import LocalBroker
from tests.support.admin import create_topic, topic_settings
from tests.support.topics import produce, read_records, topic_names, unique_name


def ensure(**settings):
    config = Config(**settings)

    async def run():
        async with connect(config) as client:
            counts = await (topics := Topics(config)).ensure(client, topics.all)
            await check_cluster(client, topics)
            return counts

    return asyncio.run(run())


def test_missing_topics_follow_the_input_and_the_changelog_is_compacted(broker):
    create_topic(broker, (name := unique_name()) + ".events", 3)
    counts = ensure(broker=broker, name=name, partitions=5)
    assert counts == {topic: 3 for topic in topic_names(broker) if name in topic}
    assert topic_settings(broker, f"{name}-state-changelog")["cleanup.policy"] == "compact"
    produce(broker, f"{name}.events", [(f"key-é{number}", "") for number in range(100)])
    for record in read_records(broker, f"{name}.events", 100):
        assert partition_for(record.key(), 3) == record.partition()


@pytest.mark.parametrize("policy", ["delete", "compact,delete"])
def test_a_changelog_that_kafka_would_trim_is_refused(broker, policy):
    name = unique_name()
    create_topic(broker, f"{name}-state-changelog", settings={"cleanup.policy": policy})
    with pytest.raises(RfsstreamError, match="set it to compact"):
        ensure(broker=broker, name=name)


@pytest.mark.parametrize(
    ("topic", "name", "value"),
    [
        ("-state-changelog", "max.message.bytes", 100_000),
        ("-state-changelog", "delete.retention.ms", 1000),
        (".scores", "max.message.bytes", 100_000),
        (".dead-letters", "cleanup.policy", "compact"),
    ],
)
def test_a_setting_that_would_stop_the_worker_is_named_at_start(broker, topic, name, value):
    prefix, policy = unique_name(), "compact" if "changelog" in topic else "delete"
    create_topic(broker, prefix + topic, settings={"cleanup.policy": policy, name: value})
    with pytest.raises(RfsstreamError, match=f"{prefix}{topic} has {name}={value}"):
        ensure(broker=broker, name=prefix, partitions=1)


def test_a_kafka_that_can_lose_markers_is_warned_of(broker, caplog, monkeypatch):
    ensure(broker=broker, name=(name := unique_name()), partitions=1)
    assert caplog.text == ""
    monkeypatch.setattr(checks, "_METADATA_OF_4_3", 27)  # that of the tests' own broker
    ensure(broker=broker, name=name)
    assert "KAFKA-20734" in caplog.text


def test_replication_defaults_to_the_cluster_s_own(tmp_path):
    # One broker cannot meet this default, and its refusal shows what was asked for.
    with LocalBroker(tmp_path, properties={"default.replication.factor": "3"}) as broker:
        with pytest.raises(RfsstreamError, match=r"cannot create the topic.*factor of 3"):
            ensure(broker=broker.address)
        assert set(ensure(broker=broker.address, replication=1, partitions=1).values()) == {1}


def test_a_link_outlives_the_broker_in_its_settings_and_creates_no_topic_by_asking(broker):
    absent = unique_name()

    async def copy(reader, writer):
        while data := await reader.read(1 << 16):
            writer.write(data)
        writer.close()

    async def relay(reader, writer):
        theirs = await asyncio.open_connection(*broker.split(":"))
        await asyncio.gather(copy(reader, theirs[1]), copy(theirs[0], writer))

    async def ask(config):
        async with KafkaClient(config) as client:
            return await client.partition_counts([absent])

    async def run():
        async with await asyncio.start_server(relay, "127.0.0.1", 0) as door:
            port = door.sockets[0].getsockname()[1]
            assert await ask(Config(broker=f"127.0.0.1:{port}")) == {}
        assert await ask(Config(broker=f"127.0.0.1:{port}")) == {}
        with pytest.raises(UnreachableError):
            await ask(Config(broker=f"kafka://127.0.0.1:{port}"))  # settings not met before

    asyncio.run(run())
    assert absent not in topic_names(broker)
