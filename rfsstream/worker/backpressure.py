"""Backpressure: bounding the changed state that is on its way to Kafka.

The size of a fetch says little about it: a short record for a new key makes kilobytes of state,
and each checkpoint is in memory several times over until it commits.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

_STATE_BYTES = 16 << 20
_USUAL_RECORDS = 2000  # the size of the state alone never brings a round below this
_FIRST_RECORDS, _FEWEST_RECORDS = 250, 10


class RoundSize:
    """How many records a partition may take from each topic in a round.

    It starts small and doubles, and halves when Kafka throttles a checkpoint: under a quota, a
    large transaction would outlast its timeout.
    """

    def __init__(self) -> None:
        self.records = self._allowed = _FIRST_RECORDS

    def adjust(self, records: int, state_bytes: int, was_throttled: bool) -> None:
        """The last round took so many records, and changed this much state."""
        if was_throttled:
            self._allowed = max(_FEWEST_RECORDS, min(self._allowed, records or self._allowed) // 2)
        elif records >= self._allowed:
            self._allowed *= 2
        fitting = max(_USUAL_RECORDS, records * _STATE_BYTES // max(1, state_bytes))
        self.records = min(self._allowed, fitting)


class Backpressure:
    """Holds partitions back while a worker's checkpoints under way are over their budget."""

    def __init__(self) -> None:
        self._held, self._freed = 0, asyncio.Event()

    async def wait_for_room(self) -> None:
        while self._held > _STATE_BYTES:
            self._freed.clear()
            await self._freed.wait()

    @contextmanager
    def holding(self, state_bytes: int) -> Iterator[None]:
        self._held += state_bytes
        try:
            yield
        finally:
            self._held -= state_bytes
            self._freed.set()
