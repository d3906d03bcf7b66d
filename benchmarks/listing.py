"""What `keys` and `incidents` cost as the keys grow tenfold, beside a worker that is scoring.

    python -m benchmarks.listing [--keys 100000 --keys 1000000] [--copy]

The states are those of 500 `calibrated` keys that have learned from 60 windows, stored again under
as many names as it takes. One key in a hundred has an open incident. A million keys need 10 GB of
temporary disk, or 15 GB with `--copy`. It needs Linux.
"""

import asyncio
import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, NamedTuple

import typer
from aiokafka.errors import GroupCoordinatorNotAvailableError
from aiokafka.structs import TopicPartition
from confluent_kafka import Producer

from rfsstream.config import Config
from rfsstream.kafka.client import connect
from rfsstream.kafka.topics import Topics, partition_for
from rfsstream.kafka.transactions import NO_HEADERS, TransactionalWriter
from rfsstream.local.broker import LocalBroker
from rfsstream.pipeline.state.entries import KEY, PART, encode_value
from rfsstream.worker.progress import PROGRESS, PartitionProgress
from rfsstream.worker.recovery import CHANGELOG_ID
from tests.support.changelogs import recipes_of
from tests.support.commands import PROGRAM
from tests.support.driver import Driver, stream
from tests.support.topics import client_settings, read_records
from tests.support.waiting import wait_until
from tests.support.workers import Worker

PARTITIONS, STATES, WINDOWS, ONE_IN = 8, 500, 60, 100
LIVE_INTERVAL = 0.25
MOST_SECONDS, MOST_MB, MOST_RATIO = 60, 1024, 12
_KEYS_PER_TRANSACTION = 4000
# A process's peak memory starts from its parent's, so a small one stands in between.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[2:], stdout=open(sys.argv[1], "w"), check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


class Cost(NamedTuple):
    began: float
    seconds: float
    cpu_seconds: float
    peak_mb: float
    rows: int
    load: float  # the machine's, over the last minute


def warmed() -> Driver:
    driver = Driver(1 << 30, detector="calibrated", alpha=1e-6)
    for n in range(STATES):
        odd_every = WINDOWS * (n % ONE_IN == 0)
        events = stream(WINDOWS, [str(n)], seed=n, rate=10 + n % 40, odd_every=odd_every)
        driver.send(*events[:-8])
        for event in events[-8:]:  # a checkpoint for each, which leaves a patch of the usual size
            driver.send(event)
    return driver


async def store_keys(config: Config, driver: Driver, keys: int) -> tuple[int, int]:
    """As a worker would have left them. Returns their bytes, and how many have an incident."""
    topics, size, incidents = Topics(config), 0, 0
    last_alarms = {alarm["key"]: alarm for alarm in driver.alarms}
    async with connect(config) as client:
        await topics.ensure(client, topics.all)
        with suppress(GroupCoordinatorNotAvailableError):  # the first to ask makes it start
            await client.coordinator("benchmark", of_transaction=True)
        await asyncio.sleep(5)  # for that, and for the new partitions' leaders
        writer = TransactionalWriter(client, "benchmark", config.name)
        await writer.fence()
        facts = {CHANGELOG_ID: encode_value("benchmark")} | recipes_of(driver.rules)
        facts[PROGRESS] = encode_value(PartitionProgress(partitions=PARTITIONS))
        first = [(*entry, NO_HEADERS) for entry in facts.items()]
        await writer.write(
            {TopicPartition(topics.changelog, n): first for n in range(PARTITIONS)}, {}
        )
        for start in range(0, keys, _KEYS_PER_TRANSACTION):
            outgoing = defaultdict(list)
            for n in range(start, min(keys, start + _KEYS_PER_TRANSACTION)):
                key, like = f"site-{n % 997}/sensor-{n}".encode(), str(n % STATES)
                number = partition_for(key, PARTITIONS)
                for kind, suffix in ((PART, bytes(4)), (KEY, b"")):  # its snapshot, and its patch
                    if value := driver.store.entries.get(kind + like.encode() + suffix):
                        entry = (kind + key + suffix, value, NO_HEADERS)
                        outgoing[TopicPartition(topics.changelog, number)].append(entry)
                        size += len(value)
                if (alarm := last_alarms.get(like)) and alarm["alarm"]:
                    value = json.dumps(alarm | {"key": key.decode()}).encode()
                    outgoing[TopicPartition(topics.alarms, number)].append((key, value, NO_HEADERS))
                    incidents += 1
            await writer.write(outgoing, {})
    return size, incidents


@contextmanager
def live_traffic(broker: str, topic: str) -> Iterator[None]:
    """Each partition gets events four times a second. They are too regular to alarm."""
    producer, stop = Producer(client_settings(broker)), threading.Event()
    keys = (f"live-{n}" for n in itertools.count())
    placed = [
        (next(key for key in keys if partition_for(key.encode(), PARTITIONS) == n), n)
        for n in range(PARTITIONS)
    ]

    def send() -> None:
        while not stop.wait(LIVE_INTERVAL):
            for key, number in placed:
                producer.produce(topic, '{"counts": [10]}', key, number)
            producer.flush()

    (thread := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def measure(scratch: Path, *arguments: str) -> Cost:
    output, began = scratch / "output", time.time()
    command = [sys.executable, "-c", _METER, str(output), *PROGRAM, *arguments]
    cpu_seconds, peak_mb = map(float, subprocess.check_output(command).split())
    seconds = time.time() - began
    with output.open() as lines:
        return Cost(began, seconds, cpu_seconds, peak_mb, sum(1 for _ in lines), os.getloadavg()[0])


def longest_pause(scored: dict[int, list[float]], start: float, seconds: float) -> float:
    """The longest time for which any one partition gave no score."""
    spans = (
        [start, *(t for t in own if 0 < t - start < seconds), start + seconds]
        for own in scored.values()
    )
    return max(later - earlier for own in spans for earlier, later in itertools.pairwise(own))


def trial(broker: str, scratch: Path, driver: Driver, keys: int, copy: bool) -> dict[str, Cost]:
    config = Config(broker=broker, name=f"listing-{keys}", partitions=PARTITIONS)
    topics, kafka = Topics(config), ("--broker", broker, "--name", config.name)
    size, incidents = asyncio.run(store_keys(config, driver, keys))
    worker = Worker(
        broker, config.name, scratch / config.name, env={"RFSSTREAM_SESSION_TIMEOUT": ""}
    )
    worker.start(ready=False)
    try:
        wait_until(lambda: worker.get("/readyz")[0] == 200, lambda: worker.log, timeout=1800)
        with live_traffic(broker, topics.events):
            time.sleep(5)
            os.sync()
            restores, quiet = (
                worker.metric("rfsstream_recovery_duration_seconds_count"),
                time.time(),
            )
            time.sleep(10)
            costs = {name: measure(scratch, name, *kafka) for name in ("keys", "incidents")}
        if not restores or worker.metric("rfsstream_recovery_duration_seconds_count") != restores:
            raise SystemExit("the worker had to restore a partition")
        wait_until(lambda: worker.metric("rfsstream_consumer_lag_records") == 0)
        time.sleep(2)
        worker.stop()
    finally:
        worker.kill()
    if (costs["keys"].rows, costs["incidents"].rows) != (keys + PARTITIONS, incidents):
        raise SystemExit(f"{keys} keys and {incidents} incidents were stored, but: {costs}")
    scored = defaultdict(list)
    for record in read_records(broker, topics.scores):
        scored[record.partition()].append(record.timestamp()[1] / 1000)
    before = longest_pause(scored, quiet, 10)
    pauses = {
        name: f"{longest_pause(scored, cost.began, cost.seconds):.1f} ({before:.1f})"
        for name, cost in costs.items()
    }
    if copy:
        to = ("--to", f"{config.name}-copy", "--partitions", "32")
        costs["copy-state"] = measure(scratch, "copy-state", *kafka, *to)
    for name, cost in costs.items():
        figures = f"{cost.seconds:.1f} | {cost.cpu_seconds:.1f} | {cost.peak_mb:.0f}"
        figures += f" | {cost.load:.1f}"
        print(
            f"| `{name}` | {keys:,} | {size / 1e9:.2f} | {figures} | {pauses.get(name, '')} |",
            flush=True,
        )
    return costs


def main(
    keys: list[int] = [100_000, 1_000_000],  # noqa: B006
    copy: Annotated[bool, typer.Option(help="Also time copy-state, to 32 partitions.")] = False,
) -> None:
    driver = warmed()
    print("| command | keys | changelog, GB | elapsed, s | CPU, s | peak, MB | load | ", end="")
    print("worker's longest pause, s (before) |\n" + "|---" * 8 + "|")
    with (
        tempfile.TemporaryDirectory(prefix="rfsstream-listing-") as scratch,
        LocalBroker(Path(scratch, "kafka")) as broker,
    ):
        trials = [trial(broker.address, Path(scratch), driver, count, copy) for count in keys]
    is_met, growth = True, keys[-1] / keys[0]
    for name in ("keys", "incidents"):
        least, most = trials[0][name], trials[-1][name]
        ratios = (most.seconds / least.seconds, most.cpu_seconds / least.cpu_seconds)
        print(
            f"\n{name}: {growth:g} times the keys took {ratios[0]:.1f} times as long, and ", end=""
        )
        print(f"{ratios[1]:.1f} times the CPU")
        is_met &= most.seconds < MOST_SECONDS and most.peak_mb < MOST_MB
        is_met &= max(ratios) <= MOST_RATIO * growth / 10
    if not is_met:
        raise SystemExit(
            "over a minute, over 1 GB, or over 12 times the cost for ten times the keys"
        )


if __name__ == "__main__":
    typer.run(main)
