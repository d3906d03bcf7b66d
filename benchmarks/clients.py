"""The CPU time of the worker's Kafka client against confluent-kafka's, for the worker's pattern of
use with no scoring: `python -m benchmarks.clients`.

Each reads one partition, and in each transaction writes a score for every record, a state for every
fourth, and the offset. The time is the whole process's, with librdkafka's threads. Last comes the
memory that each takes to read one compressed batch that is far larger than it looks.
"""

import resource
import time
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import confluent_kafka as confluent
import uvloop
from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.fetching import fetch
from rfsstream.kafka.transactions import NO_HEADERS, TransactionalWriter
from rfsstream.local.broker import LocalBroker
from tests.support.admin import create_topic
from tests.support.topics import client_settings, produce, unique_name

EVENT, SCORE, STATE = b"e" * 250, b"s" * 450, b"k" * 1000
# Records in all, and in a transaction: a backlog, and 8,000 events a second on eight partitions.
LOADS = {"backlog": (200_000, 4000), "live": (20_000, 100)}
PACKED_BYTES = 800 << 20


async def _own(broker: str, topic: str, records: int, size: int) -> None:
    source, scores, state = (TopicPartition(name, 0) for name in (topic, "scores", "state"))
    async with KafkaClient(Config(broker=broker)) as client:
        await client.partition_counts([topic, "scores", "state"])
        writer, position = TransactionalWriter(client, name := unique_name(), name), 0
        await writer.fence()
        while position < records:
            found = (await fetch(client, {source: position}, 0.1, 280 * size))[source]
            rows = [(r.key, r.value, r.timestamp) for r in found.records]
            outgoing = {
                scores: [(key, SCORE, NO_HEADERS) for key, _, _ in rows],
                state: [(key, STATE, NO_HEADERS) for key, _, _ in rows[::4]],
            }
            await writer.write(outgoing, {source: (position := found.position)})


def own(broker: str, topic: str, records: int, size: int) -> None:
    uvloop.run(_own(broker, topic, records, size))


def librdkafka(broker: str, topic: str, records: int, size: int) -> None:
    settings, name = client_settings(broker), unique_name()
    consumer = confluent.Consumer(settings | {"group.id": name, "enable.auto.commit": False})
    producer = confluent.Producer(settings | {"transactional.id": name, "linger.ms": 100})
    producer.init_transactions(60)
    consumer.assign([confluent.TopicPartition(topic, 0, 0)])
    position = 0
    while position < records:
        if not (messages := consumer.consume(size, 0.1)):
            continue
        if error := messages[0].error():
            print(f"confluent-kafka stopped: {error}")
            break
        rows = [(m.key(), m.value(), m.timestamp()) for m in messages]
        producer.begin_transaction()
        for key, _, _ in rows:
            producer.produce("scores", SCORE, key, 0)
        for key, _, _ in rows[::4]:
            producer.produce("state", STATE, key, 0)
        offsets = [confluent.TopicPartition(topic, 0, position := messages[-1].offset() + 1)]
        producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
        producer.commit_transaction(60)
    consumer.close()


def _print_peak(name: str, client: Callable[..., None], broker: str) -> None:
    client(broker, "packed", 1, 1)
    print(f"packed, {name}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB at peak")


def _pack(broker: str) -> None:
    limits = {"message.max.bytes": 10**9, "queue.buffering.max.kbytes": 10**6}
    produce(
        broker, "packed", [("a", bytes(PACKED_BYTES))], **limits, **{"compression.type": "gzip"}
    )


def main() -> None:
    clients = {"own": own, "confluent-kafka": librdkafka}
    with TemporaryDirectory() as scratch, LocalBroker(Path(scratch)) as broker:
        for topic in (*LOADS, "packed", "scores", "state"):
            create_topic(broker.address, topic)
        for load, (records, size) in LOADS.items():
            events = ((f"key-{number % 1000}", EVENT) for number in range(records))
            produce(broker.address, load, events, **{"batch.num.messages": size, "linger.ms": 99})
            librdkafka(broker.address, load, size, size)  # it waits for the coordinators to load
            for name, client in [*clients.items()] * 3:
                began = time.process_time()
                client(broker.address, load, records, size)
                print(f"{load}, {name}: {(time.process_time() - began) / records * 1e6:.1f} µs")
        jobs = [(_print_peak, (name, client, broker.address)) for name, client in clients.items()]
        for target, arguments in [(_pack, (broker.address,)), *jobs]:
            process = get_context("forkserver").Process(target=target, args=arguments)
            process.start()
            process.join()


if __name__ == "__main__":
    main()
