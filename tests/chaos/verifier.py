"""What a `read_committed` subscriber saw, against what an undisturbed `rfsstream score` gives.

This imports nothing of rfsstream's.
"""

import base64
import json
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from confluent_kafka import Consumer, KafkaError, TopicPartition

from tests.chaos.traffic import EAGER
from tests.support.topics import client_settings

OUTPUTS = ("scores", "alarms", "dead-letters")


class Subscriber:
    """Follows the output topics throughout, so a message that was ever visible counts."""

    def __init__(self, broker, name, partitions):
        self.messages = {output: [] for output in OUTPUTS}  # each one's Kafka key and value
        self.arrivals = [[] for _ in range(partitions)]  # when each partition gave scores
        self.reached = {}  # the last end that it met, by topic and partition
        self._outputs = {f"{name}.{output}": output for output in OUTPUTS}
        self._consumer = Consumer(
            {
                **client_settings(broker),
                "group.id": "unused",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "auto.offset.reset": "error",
                "enable.partition.eof": True,
                "fetch.wait.max.ms": 50,
                "fetch.queue.backoff.ms": 50,
                **EAGER,
            }
        )
        parts = [TopicPartition(topic, n, 0) for topic in self._outputs for n in range(partitions)]
        self._consumer.assign(parts)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def longest_pause(self, start, end):
        """The longest that any one partition gave no score, among the gaps that end in a span."""
        return max(
            (
                later - max(earlier, start)
                for times in self.arrivals
                for earlier, later in zip([start, *times], times, strict=False)
                if start < later <= end
            ),
            default=0.0,
        )

    def close(self):
        self._stopping.set()
        self._thread.join()
        self._consumer.close()

    def _follow(self):
        while not self._stopping.is_set():
            heard = set()
            for message in self._consumer.consume(10_000, 0.05):
                if message.error() is None:
                    output = self._outputs[message.topic()]
                    self.messages[output].append((message.key(), message.value()))
                    if output == "scores":
                        heard.add(message.partition())
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    self.reached[message.topic(), message.partition()] = message.offset()
            for partition in heard:
                self.arrivals[partition].append(time.monotonic())


@dataclass
class Comparison:
    """Counts of messages. One that differs is there once, but with other content or out of turn."""

    expected: Counter = field(default_factory=Counter)  # by output
    lost: int = 0
    repeated: int = 0
    different: int = 0
    points_refused: int = 0
    examples: list = field(default_factory=list)

    @property
    def is_clean(self):
        return not (self.lost or self.repeated or self.different)

    def compare(self, output, expected, seen):
        """Each is a list of a message's identity, the queue that orders it, and its content."""
        self.expected[output] = len(expected)
        wanted = {identity: (queue, content) for identity, queue, content in expected}
        turns = {identity: turn for turn, identity in enumerate(wanted)}
        assert len(wanted) == len(expected), f"the expected {output} are not distinct"
        found, latest = set(), defaultdict(int)
        for identity, queue, content in seen:
            if identity in found:
                self._note("repeated", output, content)
            elif wanted.get(identity) != (queue, content) or turns[identity] < latest[queue]:
                self._note("different", output, content, "expected", wanted.get(identity))
            else:
                latest[queue] = turns[identity]
            found.add(identity)
        for identity in wanted.keys() - found:
            self._note("lost", output, wanted[identity])

    def _note(self, fault, *details):
        setattr(self, fault, getattr(self, fault) + 1)
        if getattr(self, fault) <= 2:
            self.examples.append((fault, *details))


def scored_from_file(path, flags):
    """The scores and the alarms, a line each."""
    alarms_file = path.with_suffix(".alarms.jsonl")
    command = [sys.executable, "-m", "rfsstream", "score", path, *flags, "--alarms", alarms_file]
    done = subprocess.run(command, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return {"scores": done.stdout.splitlines(), "alarms": alarms_file.read_bytes().splitlines()}


def is_window(line):
    return b'"key":"site-' in line


def is_before(line, cutoff):
    return json.loads(line)["time"] < cutoff


def verify(messages, events, windows, invalid, cutoff):
    """Scores and alarms must be the same bytes, under the right Kafka key, in each key's order.

    `events` and `windows` are from `scored_from_file`. Windows from `cutoff` on may still be open.
    A point that was refused shows as a dead letter that is not expected.
    """
    comparison = Comparison()
    for output in ("scores", "alarms"):
        closed = [line for line in windows[output] if is_before(line, cutoff)]
        expected = [_identify(None, line) for line in events[output] + closed]
        seen = [m for m in messages[output] if not is_window(m[1]) or is_before(m[1], cutoff)]
        comparison.compare(output, expected, [_identify(*message) for message in seen])
    letters = [_dead_letter(json.loads(value)) for _, value in messages["dead-letters"]]
    comparison.compare("dead-letters", [(bad[:3], bad[:3], bad[3:]) for bad in invalid], letters)
    comparison.points_refused = sum(place[0].endswith(".points") for place, _, _ in letters)
    return comparison


def _identify(kafka_key, value):
    fields = json.loads(value)
    return (fields["id"], fields.get("type")), kafka_key or fields["key"].encode(), value


def _dead_letter(fields):
    place = (fields["topic"], fields["partition"], fields["offset"])
    return place, place, (fields["reason"], base64.b64decode(fields["value"]))
