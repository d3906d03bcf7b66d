"""Making and changing topics, as an operator would, through confluent-kafka."""

from confluent_kafka import TopicPartition, admin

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
