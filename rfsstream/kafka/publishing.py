"""Publishing input records, for `send`, `feedback` and the demo."""

import asyncio
from collections.abc import Iterable, Sequence

from aiokafka import AIOKafkaProducer

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.client import REQUEST_TIMEOUT, connect
from rfsstream.kafka.security import broker_addresses, security_options
from rfsstream.kafka.topics import LARGE_RECORD_BYTES, Topics
from rfsstream.pipeline.decoding.validation import check_key
from rfsstream.pipeline.messages import Feedback, Verdict, encode


async def publish(
    config: Config, topic: str, batches: Iterable[Sequence[tuple[str, bytes]]]
) -> int:
    """Send keys and values, partitioned by murmur2, and return how many the broker confirmed.

    `batches` may block, as standard input does: it is read in a thread.
    """
    sent, source = 0, iter(batches)
    async with connect(config) as client:
        await Topics(config).ensure(client, [topic])
        producer = AIOKafkaProducer(
            bootstrap_servers=broker_addresses(config),
            enable_idempotence=True,
            max_batch_size=256 << 10,
            max_request_size=LARGE_RECORD_BYTES,
            **security_options(config),
        )
        await producer.start()
        try:
            while (batch := await asyncio.to_thread(next, source, None)) is not None:
                async with asyncio.timeout(3 * REQUEST_TIMEOUT):
                    sends = [await producer.send(topic, v, key.encode()) for key, v in batch]
                    await asyncio.gather(*sends)
                sent += len(batch)
        except TimeoutError as error:
            raise RfsstreamError(f"Kafka stopped answering after {sent:,} records") from error
        finally:
            # Stopping waits for unsent records, which is for ever if the broker is gone.
            await asyncio.wait([asyncio.ensure_future(producer.stop())], timeout=5)
    return sent


async def send_feedback(config: Config, identity: str, verdict: Verdict) -> None:
    check_key(identity)
    record = (identity, encode(Feedback(identity, verdict)))
    await publish(config, Topics(config).feedback, [[record]])
