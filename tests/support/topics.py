"""Writing and reading topics through confluent-kafka, a client that the worker does not use."""

import json
import time
import uuid

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition


def client_settings(broker):
    """For every client: quiet, and with its telemetry off."""
    return {"bootstrap.servers": broker, "enable.metrics.push": False, "log_level": 0}


def unique_name():
    return f"test-{uuid.uuid4().hex[:10]}"


def produce(broker, topic, records, headers=None, **settings):
    """Send (key, value) pairs, or (key, value, partition). Dicts go as JSON."""
    failures = []

    def delivered(error, _):
        failures.append(error)

    settings = {"partitioner": "murmur2_random", "enable.idempotence": True} | settings
    producer = Producer({**client_settings(broker), **settings})
    for key, value, *partition in records:
        data = json.dumps(value) if isinstance(value, dict) else value
        while len(producer) > 50_000:
            producer.poll(0.05)
        producer.produce(topic, data, key, *partition, on_delivery=delivered, headers=headers)
    assert producer.flush(60) == 0
    assert not any(failures), failures


def produce_events(broker, name, events, **settings):
    produce(broker, f"{name}.events", [(event["key"], event) for event in events], **settings)


def read_records(broker, topic, at_least=0, timeout=120, **settings):
    """Every committed record, once there are `at_least` and each partition's end is reached."""
    consumer = Consumer(
        {
            **client_settings(broker),
            "group.id": "unused",
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 20,
            **settings,
        }
    )
    try:
        partitions = consumer.list_topics(topic, timeout=30).topics[topic].partitions
        assert partitions, f"there is no topic {topic}"
        consumer.assign([TopicPartition(topic, number, 0) for number in partitions])
        records, unfinished, deadline = [], set(partitions), time.monotonic() + timeout
        while unfinished or len(records) < at_least:
            assert time.monotonic() < deadline, f"{topic} has {len(records)} of {at_least} records"
            for message in consumer.consume(10_000, 0.05):
                if message.error() is None:
                    records.append(message)
                    unfinished.add(message.partition())
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
        return records
    finally:
        consumer.close()


def read(broker, topic, at_least=0, **settings):
    """The topic's JSON values, each of whose records must carry the value's key."""
    records = read_records(broker, topic, at_least, **settings)
    values = [json.loads(record.value()) for record in records]
    if not topic.endswith("dead-letters"):
        assert [record.key().decode() for record in records] == [value["key"] for value in values]
    return values


def by_key(messages):
    """Kafka orders each key's messages, and no more."""
    return sorted(messages, key=lambda message: message["key"])


def topic_names(broker):
    return set(Producer(client_settings(broker)).list_topics(timeout=30).topics)
