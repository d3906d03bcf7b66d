"""The floor: aiokafka copying batches of records, with no decoding, state or transactions."""

import sys

import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

BATCH_BYTES = 900_000


async def copy(broker: str, name: str) -> None:
    consumer = AIOKafkaConsumer(
        f"{name}.events", bootstrap_servers=broker, group_id=name, auto_offset_reset="earliest"
    )
    producer = AIOKafkaProducer(bootstrap_servers=broker, max_batch_size=BATCH_BYTES)
    output = f"{name}.scores"
    async with consumer, producer:
        while True:
            for part, records in (await consumer.getmany(timeout_ms=1000)).items():
                batch = producer.create_batch()
                for record in records:
                    while not batch.append(key=record.key, value=record.value, timestamp=None):
                        await producer.send_batch(batch, output, partition=part.partition)
                        batch = producer.create_batch()
                await producer.send_batch(batch, output, partition=part.partition)


if __name__ == "__main__":
    uvloop.run(copy(*sys.argv[1:3]))
