"""Backpressure: bounding the changed state that is on its way to Kafka.

The size of a fetch says little about it: a short record for a new key makes kilobytes of state,
and each checkpoint is in memory several times over until it commits.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

_STATE_BYTES = 16 << 20
FIRST_QUOTA = 2000  # records; also the least


def next_quota(records: int, state_bytes: int) -> int:
    """How many records a round may take, if the last one's `records` changed this much state."""
    return max(FIRST_QUOTA, records * _STATE_BYTES // max(1, state_bytes))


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
