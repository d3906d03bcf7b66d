"""One trial: steady traffic, a list of faults, a rebuild from the changelog, and a comparison."""

import math
import random
import shutil
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial

from confluent_kafka import Consumer, KafkaException, TopicPartition

from tests.chaos.cluster import Cluster
from tests.chaos.faults import FAULTS, Scene
from tests.chaos.traffic import EAGER, KEYS, Feeder, records
from tests.chaos.verifier import OUTPUTS, Subscriber, verify
from tests.support.admin import set_topic_settings
from tests.support.topics import client_settings, unique_name
from tests.support.waiting import wait_until

# The last events, which show whether the rebuilt state is right. The rarest key gets about 15.
_PROBE_EVENTS = 40 * KEYS


@dataclass
class Trial:
    seed: int
    faults: list[str]
    events: int = 0  # at least
    rate: float = 1000  # events a second
    workers: int = 3
    partitions: int = 8
    detector: str = "calibrated"
    outage: float = 60
    flaw: str = ""
    sent: int = 0
    pauses: list[tuple[str, float]] = field(default_factory=list)  # each fault's longest

    def run(self, address, directory, brokers=(), say=print):
        """`brokers` are needed only by the faults that hurt one."""
        self._address, self._name = address, unique_name()
        # A cache this small sends most keys through RocksDB.
        env = {"CHAOS_FLAW": self.flaw, "RFSSTREAM_CACHE_MB": "1"}
        flags = ["--detector", self.detector]
        cluster = Cluster(address, self._name, directory, self.workers, self.partitions, flags, env)
        stream = records(self.seed, self.partitions)
        feeder = Feeder(address, f"{self._name}.events", stream, directory / "events.jsonl")
        with ExitStack() as stack:
            stack.callback(cluster.kill)
            # It never joins: it asks for the workers' offsets, and for ends past any transaction.
            asker = {"group.id": self._name, "isolation.level": "read_uncommitted", **EAGER}
            self._group = stack.enter_context(closing(Consumer(client_settings(address) | asker)))
            cluster.start(cluster.workers)
            # Small segments, so that compaction runs throughout.
            set_topic_settings(address, f"{self._name}-state-changelog", {"segment.bytes": 4 << 20})
            subscriber = stack.enter_context(
                closing(Subscriber(address, self._name, self.partitions))
            )
            feeder.start(self.rate, self.events or math.inf)
            try:
                self._inflict(cluster, brokers, subscriber, say)
            finally:
                feeder.stop()
            self._send(feeder, self.events - feeder.sent)
            if not self.flaw:  # a flaw must show without it
                self._rebuild(cluster)
                self._send(feeder, _PROBE_EVENTS)
            for output in OUTPUTS:
                self._wait_until_read(
                    output, lambda p: subscriber.reached.get((p.topic, p.partition), 0)
                )
        self.sent = feeder.sent
        return verify(subscriber.messages, feeder.path, feeder.invalid, self.detector)

    def _inflict(self, cluster, brokers, subscriber, say):
        rng = random.Random(self.seed)
        wait_for_output = partial(_wait_for_output, subscriber)
        wait_for_output()
        for name in self.faults:
            time.sleep(rng.random())
            began, victim = time.monotonic(), rng.choice(cluster.workers)
            own_rng = random.Random(rng.random())
            FAULTS[name](Scene(cluster, victim, brokers, self.outage, own_rng, wait_for_output))
            cluster.start(cluster.workers)
            wait_for_output()
            ended = time.monotonic()
            self.pauses.append((name, pause := subscriber.longest_pause(began, ended)))
            say(f"  {name}: output paused for {pause:.1f} s, of {ended - began:.0f} s")

    def _rebuild(self, cluster):
        for worker in cluster.workers:
            worker.stop()
            shutil.rmtree(worker.data_dir)
        cluster.start(cluster.workers[:1])

    def _send(self, feeder, number):
        """Send this many more, and wait until the workers have committed past everything."""
        feeder.send(number)
        feeder.flush()
        for source in ("events", "rekeyed"):
            self._wait_until_read(source, self._committed)

    def _committed(self, part):
        return max(0, _patiently(self._group.committed, [part])[0].offset)

    def _wait_until_read(self, topic, position):
        for number in range(self.partitions):
            part = TopicPartition(f"{self._name}.{topic}", number)
            end = _patiently(self._group.get_watermark_offsets, part)[1]
            wait_until(lambda p=part, end=end: position(p) >= end, f"{part} was not read", 600)


def _patiently(ask, subject):
    """Kafka's answer. It refuses for a moment when a leader or a coordinator has just moved."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return ask(subject, timeout=60)
        except KafkaException:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def _wait_for_output(subscriber):
    since = time.monotonic()
    wait_until(
        lambda: all(times and times[-1] > since for times in subscriber.arrivals),
        "some partition gives no scores",
    )
