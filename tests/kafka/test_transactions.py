"""Writing and reading through aiokafka's protocol layer, checked against confluent-kafka."""

import asyncio
from contextlib import AsyncExitStack

import pytest
from aiokafka.errors import KafkaError
from aiokafka.structs import TopicPartition
from confluent_kafka import Producer

from rfsstream.config import Config
from rfsstream.kafka import requests
from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.failures import is_retriable
from rfsstream.kafka.fetching import fetch
from rfsstream.kafka.transactions import NO_HEADERS, TransactionalWriter
from tests.support.admin import create_topic, set_topic_settings
from tests.support.topics import client_settings, produce, read_records, unique_name
from tests.support.waiting import wait_until


class Log:
    """One partition, with a client to it that plain functions can use."""

    def __init__(self, broker, runner, client):
        self.broker, self.run, self.client, self.topic = broker, runner.run, client, unique_name()
        self.part = TopicPartition(self.topic, 0)
        create_topic(broker, self.topic)
        self.run(client.partition_counts([self.topic]))
        wait_until(lambda: not fails_in_passing(self.ours), "its leader has not taken it up")

    def writer(self):
        writer = TransactionalWriter(self.client, self.topic, self.topic)

        def fence():  # the coordinators of a new broker take a moment
            self.run(self.client.committed(self.topic, [self.part]))
            self.run(writer.fence())

        wait_until(lambda: not fails_in_passing(fence), "no coordinator")
        return writer

    def steps(self, writer, values, offset):
        records = [(b"key", value, NO_HEADERS) for value in values]
        return [
            lambda: self.run(writer.begin([self.part], with_offsets=True)),
            lambda: self.run(writer.produce({self.part: records})),
            lambda: self.run(writer.add_offsets({self.part: offset})),
            lambda: self.run(writer.commit()),
        ]

    def stable_offsets(self):
        return self.run(self.client.committed(self.topic, [self.part], stable=True))

    def ours(self, start=0, max_bytes=1 << 20):
        records, end = [], self.run(self.client.offsets([self.part], stable=True))[self.part]
        while start < end:
            found = self.run(fetch(self.client, {self.part: start}, 0.1, max_bytes))[self.part]
            records += [(record.offset, record.value) for record in found.records]
            start = found.position
        return records

    def theirs(self, at_least=0):
        return [(r.offset(), r.value()) for r in read_records(self.broker, self.topic, at_least)]

    def producer(self, name):
        settings = {**client_settings(self.broker), "transactional.id": self.topic + name}
        producer = Producer(settings)
        producer.init_transactions(60)
        return producer

    def write(self, producer, key, value):
        producer.begin_transaction()
        producer.produce(self.topic, value, key)
        producer.flush(60)


@pytest.fixture
def log(broker):
    with asyncio.Runner() as runner:
        stack = AsyncExitStack()
        yield Log(
            broker,
            runner,
            runner.run(stack.enter_async_context(KafkaClient(Config(broker=broker)))),
        )
        runner.run(stack.aclose())


def fails_in_passing(action):
    try:
        action()
    except KafkaError as error:
        if not is_retriable(error):
            raise
        return True
    return False


def test_a_transaction_of_many_batches_appears_whole_with_its_offsets(log):
    values = [b"%d" % number * 1000 for number in range(1000)] + [None]
    begin, write, add_offsets, commit = log.steps(log.writer(), values, 7)
    begin()
    assert write() == {log.part: len(values)}
    add_offsets()
    assert log.ours() == []
    assert log.run(log.client.committed(log.topic, [log.part])) == {}
    assert fails_in_passing(log.stable_offsets)  # it might yet be either
    commit()
    log.writer()  # once a fence returns, the transaction before it can be seen
    assert log.stable_offsets() == {log.part: 7}
    assert log.ours() == log.theirs() == list(enumerate(values))


@pytest.mark.parametrize("taken", range(4))
def test_a_fence_aborts_the_transaction_and_fails_the_old_writer_s_next_step(log, taken):
    steps = log.steps(log.writer(), [b"old"], 1)
    for step in steps[:taken]:
        step()
    successor = log.writer()
    assert fails_in_passing(steps[taken])
    assert log.stable_offsets() == {}
    for step in log.steps(successor, [b"new"], 2):
        step()
    assert [value for _, value in log.theirs(at_least=1)] == [b"new"]


def test_interleaved_transactions_read_the_same_from_any_offset_and_after_compaction(log):
    set_topic_settings(log.broker, log.topic, {"segment.ms": 1})
    first, second = log.producer("first"), log.producer("second")
    for turn in range(4):
        log.write(first, f"key-{turn % 2}", "first")
        log.write(second, f"key-{turn % 3}", "second")
        produce(log.broker, log.topic, [("plain", "plain")])
        (first.abort_transaction if turn in (0, 1) else first.commit_transaction)(60)
        (second.abort_transaction if turn in (1, 2) else second.commit_transaction)(60)
    expected = log.theirs(at_least=8)
    assert len(expected) == 8
    for start in range(20):
        for max_bytes in (1, 1 << 20):
            assert log.ours(start, max_bytes) == [r for r in expected if r[0] >= start]

    eager = {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 0}
    produce(log.broker, log.topic, [("last", "last")])
    set_topic_settings(log.broker, log.topic, eager)
    wait_until(lambda: len(log.theirs()) == 4, lambda: f"not compacted: {log.theirs()}")
    assert log.ours() == log.ours(max_bytes=1) == log.theirs()


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_compressed_batches_are_read_from_their_middle(log, codec):
    records = [("key", f"value {number}" * 9) for number in range(100)]
    produce(log.broker, log.topic, records, **{"compression.type": codec, "linger.ms": 100})
    assert log.ours(40) == [(n, records[n][1].encode()) for n in range(40, 100)]


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "lz4", "zstd"])
def test_a_header_whose_name_is_not_text_hides_no_record(log, codec):
    values = [b"value" * 99, None, b"", b"value" * 9]
    records = list(zip([b"key", b"", None, b"key"], values, strict=True))
    headers = [("fine", b"1"), (b"\xff", None)]
    produce(log.broker, log.topic, records, headers, **{"compression.type": codec})
    assert log.ours() == list(enumerate(values))


def test_a_position_past_the_end_is_out_of_range(log):
    assert log.run(fetch(log.client, {log.part: 5}, 0, 1000))[log.part].out_of_range


def test_the_requests_of_brokers_from_before_topic_ids_work_too(log, monkeypatch):
    monkeypatch.setattr(requests, "_METADATA", requests._METADATA[1:])
    produce(log.broker, log.topic, [("key", "value")])
    log.run(log.client.partition_counts([log.topic]))
    assert log.client.topics[log.topic].id == b""
    assert log.ours() == [(0, b"value")]
