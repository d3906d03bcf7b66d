"""The watermark, which tells silence from a backlog.

Silence may be acted on only up to a wall-clock time by which every record then in Kafka has been
taken. So the worker notes where its input ends and when, and trusts that time once it has read
that far. A worker that is behind, or cut off, keeps an old watermark and raises nothing.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from aiokafka.structs import TopicPartition

from rfsstream.kafka.client import KafkaClient

Offsets = Mapping[TopicPartition, int]

# After this long without an answer from Kafka, producers were probably cut off too ...
_OUTAGE_SECONDS = 5.0
# ... and they get this long to reconnect and send what they held.
_SETTLE_SECONDS = 15.0
_GROUP_POLL_SECONDS = 0.5


@dataclass
class Watermark:
    """`time` is a wall-clock time by which every record then in the input has been taken."""

    interval: float = 0.0  # how long its owner may itself wait between questions
    time: float = 0.0
    _goal: tuple[float, Offsets] | None = None
    _last_answer: float = math.inf
    _settled: float = 0.0

    def note_ends(self, asked_at: float, ends: Offsets, now: float) -> None:
        """The input ended at `ends`, or before, at the time `asked_at`."""
        if now - self._last_answer > _OUTAGE_SECONDS + self.interval:
            self.note_outage(now)
        self._last_answer = now
        if self._goal and any(ends.get(p, end) < end for p, end in self._goal[1].items()):
            self._goal = None  # a log was truncated or replaced, and may never reach that far
        if self._goal is None and now >= self._settled:
            self._goal = (asked_at, ends)

    def note_outage(self, ended: float) -> None:
        self._settled, self._goal = ended + _SETTLE_SECONDS, None

    def note_taken(self, positions: Offsets) -> None:
        if self._goal and all(positions.get(p, 0) >= end for p, end in self._goal[1].items()):
            self.time, self._goal = max(self.time, self._goal[0]), None


class GroupWatermark:
    """The whole group's watermark. Records with no Kafka key reach their key's partition by way of
    any other, so its silence can be trusted only as far as all of them have been read."""

    def __init__(self, group: str, inputs: list[TopicPartition], interval: float) -> None:
        self._group, self._inputs = group, inputs
        self._watermark, self._polled = Watermark(interval), 0.0

    async def time(self, client: KafkaClient, now: float) -> float:
        if now - self._polled >= _GROUP_POLL_SECONDS:
            self._polled = now
            committed = await client.committed(self._group, self._inputs)
            ends = await client.offsets(self._inputs)
            self._watermark.note_taken(committed)
            self._watermark.note_ends(now, ends, now)
            self._watermark.note_taken(committed)
        return self._watermark.time
