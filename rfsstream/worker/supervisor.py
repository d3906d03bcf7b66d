"""The worker's partitions as a whole: assignment, readiness and health."""

import asyncio
import logging
import time
from collections.abc import Callable

from rfsstream.worker.context import Membership, Shared
from rfsstream.worker.partition import Partition
from rfsstream.worker.progress import PartitionProgress
from rfsstream.worker.store import PartitionStore
from rfsstream.worker.watermark import Watermark

log = logging.getLogger(__name__)

_LOOP_STALL_SECONDS = 30.0
_STEP_STALL_SECONDS = 90.0  # several requests' timeouts
_NO_SCORING_SECONDS = 300.0  # failing, or out of the group, though Kafka answers


class Supervisor:
    """Its probes and gauges are read from the HTTP thread."""

    def __init__(self, shared: Shared, store_for: Callable[[int], PartitionStore]) -> None:
        self._shared, self._store_for = shared, store_for
        self._partitions: dict[int, Partition] = {}
        self._absence: str | None = "joining the group"  # why it has no assignment
        self._pulse = self._last_well = time.monotonic()
        self._kafka_answers, self._last_outage = True, 0.0
        metrics = shared.metrics
        metrics.keys.set_function(lambda: sum(p.keys for p in self._progress()))
        metrics.open_incidents.set_function(lambda: sum(p.open_incidents for p in self._progress()))
        metrics.mutes.set_function(
            lambda: max(
                (len(p.session.mutes) for p in self._partitions.values() if p.session), default=0
            )
        )
        metrics.partitions.labels("running").set_function(lambda: len(self._progress()))
        metrics.partitions.labels("recovering").set_function(
            lambda: len(self._partitions) - len(self._progress())
        )
        metrics.progress.set_function(
            lambda: min((p.last_round for p in self._partitions.values()), default=time.time())
        )

    async def assign(self, partitions: set[int], membership: Membership) -> None:
        """Partitions that stay keep their session. If another worker had one in between, its next
        commit is fenced, and it recovers then."""
        # First, or a lost partition could pass for ours in the new generation and fence its owner.
        await self._keep_only(partitions)
        self._shared.membership, self._shared.owned = membership, max(1, len(partitions))
        self._partitions = {
            number: self._partitions.get(number) or self._start(number)
            for number in sorted(partitions)
        }
        self._absence = None
        log.info("assigned partitions %s", sorted(partitions))

    async def stop(self) -> None:
        self._absence = "stopping"
        await self._keep_only(set())

    def watch(self) -> None:
        """Call often. Raises what has ended a partition."""
        self._pulse = now = time.monotonic()
        for partition in self._partitions.values():
            if partition.task.done():
                partition.task.result()
        is_recovering = any(
            now - max(p.last_recovered, p.throttled_until) < _LOOP_STALL_SECONDS
            for p in self._partitions.values()
        )
        if not self._kafka_answers or is_recovering or self.readiness() is None:
            self._last_well = now

    def note_kafka(self, answers: bool) -> None:
        if answers != self._kafka_answers:
            log.warning(
                "Kafka answers again" if answers else "Kafka does not answer: waiting for it"
            )
        if not (answers and self._kafka_answers):
            self._last_outage = time.time()
        self._kafka_answers = answers

    def readiness(self) -> str | None:
        if not self._kafka_answers:
            return "Kafka does not answer"
        if self._absence:
            return self._absence
        waiting = [number for number, p in self._partitions.items() if p.session is None]
        return f"recovering partitions {waiting}" if waiting else self.health()

    def health(self) -> str | None:
        """A restart would not bring Kafka back, so its absence is no fault of the worker's."""
        now = time.monotonic()
        if now - self._pulse > _LOOP_STALL_SECONDS:
            return f"the loop has not turned for {now - self._pulse:.0f} s"
        if now - self._last_well > _NO_SCORING_SECONDS:
            return f"not scoring for {now - self._last_well:.0f} s, though Kafka answers"
        for number, partition in self._partitions.items():
            if now - max(partition.last_step, partition.throttled_until) > _STEP_STALL_SECONDS:
                return f"partition {number} has not moved for {now - partition.last_step:.0f} s"
        return None

    def _start(self, number: int) -> Partition:
        watermark = Watermark(self._shared.interval)
        watermark.note_outage(self._last_outage)  # an outage often ends in a rebalance
        return Partition(self._shared, number, self._store_for(number), watermark)

    async def _keep_only(self, numbers: set[int]) -> None:
        lost = [p for number, p in self._partitions.items() if number not in numbers]
        self._partitions = {n: p for n, p in self._partitions.items() if n in numbers}
        await asyncio.gather(*(partition.stop() for partition in lost))

    def _progress(self) -> list[PartitionProgress]:
        return [s.progress for p in self._partitions.values() if (s := p.session)]
