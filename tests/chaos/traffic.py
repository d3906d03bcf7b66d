"""A seeded stream of good and bad records, and a thread that sends it at a steady rate."""

import json
import random
import threading
import time
from itertools import accumulate, count, islice
from typing import NamedTuple

from confluent_kafka import Producer

from tests.support.topics import QUIET

# Clients that find a restarted broker quickly, so that a pause in output is the worker's own.
EAGER = {**QUIET, "reconnect.backoff.max.ms": 200, "retry.backoff.max.ms": 200}

KEYS = 240
_START = 1_700_000_000
_INVALID_SHARE, _LATE_SHARE, _ANOMALOUS_SHARE = 0.005, 0.002, 0.01
# What stands in an invalid event where its points should, by the reason it must be refused for.
_FAULTS = {
    "not_json": "[[1, 2]",
    "bad_value": "[[1e308, 0]]",
    "ragged_points": "[[1, 2], [3]]",
    "invalid_event": '"many"',
    "wrong_dimension": "[[1, 2, 3]]",  # this one can be told only from the key's state
}


class Record(NamedTuple):
    key: str
    value: bytes
    partition: int | None  # set for a record with no Kafka key
    reason: str | None  # set for an invalid one


def records(seed, partitions):
    """An endless stream. Some keys are far busier than others, and one in eight has no Kafka key:
    its records all go to one partition, or they would have no order."""
    rng, seen = random.Random(seed), set()
    weights = list(accumulate(1 / (number + 20) for number in range(KEYS)))
    for serial in count():
        number = rng.choices(range(KEYS), cum_weights=weights)[0]
        key, draw, reason = f"key-{number}", rng.random(), None
        if draw < _INVALID_SHARE and key in seen:
            reason = rng.choice(list(_FAULTS))
        seen.add(key)
        size, shift = rng.randint(3, 8), 0
        if draw > 1 - _ANOMALOUS_SHARE:
            size, shift = rng.choice([(30, 0), (size, 5)])
        points = [[round(rng.gauss(shift, 1), 2), round(rng.gauss(0, 2), 2)] for _ in range(size)]
        moment = _START + serial - (10_000 if rng.random() < _LATE_SHARE else 0)
        head = json.dumps({"key": key, "id": f"e{serial}", "time": moment})[:-1]
        value = f'{head}, "points": {_FAULTS.get(reason, points)}}}'.encode()
        yield Record(key, value, None if number % 8 else number // 8 % partitions, reason)


class Feeder:
    """Keeps what it sent: every record in a file, and where the invalid ones landed."""

    def __init__(self, broker, topic, stream, path):
        self._topic, self._stream, self.path = topic, stream, path
        self._producer = Producer(
            {
                "bootstrap.servers": broker,
                "partitioner": "murmur2_random",
                "enable.idempotence": True,
                "message.timeout.ms": 0,
                "queue.buffering.max.messages": 0,
                "linger.ms": 20,
                **EAGER,
            }
        )
        self.sent = 0
        self.invalid = []  # topic, partition, offset, reason and value
        self._failures = []
        self._stopping = threading.Event()

    def start(self, rate):
        def flow():
            began, first = time.monotonic(), self.sent
            while not self._stopping.wait(0.02):
                self.send(first + int(rate * (time.monotonic() - began)) - self.sent)

        self._thread = threading.Thread(target=flow, daemon=True)
        self._thread.start()

    def stop(self):
        self._stopping.set()
        self._thread.join()

    def send(self, number):
        with self.path.open("ab") as file:
            for record in islice(self._stream, max(0, number)):
                file.write(record.value + b"\n")
                self._produce(record)
                self.sent += 1
        self._producer.poll(0)

    def flush(self):
        assert self._producer.flush(120) == 0, "the broker did not take every record"
        assert not self._failures, self._failures[0]

    def _produce(self, record):
        def delivered(error, message):
            if error:
                self._failures.append(error)
            elif record.reason:
                place = (self._topic, message.partition(), message.offset())
                self.invalid.append((*place, record.reason, record.value))

        where = {"key": record.key} if record.partition is None else {"partition": record.partition}
        self._producer.produce(self._topic, record.value, on_delivery=delivered, **where)
