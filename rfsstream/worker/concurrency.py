"""A concurrency limit: only a few partitions may be in the middle of a round.

A commit is three round trips. If all partitions worked at once, each of those answers would wait
while the loop scored the others, and an alarm would take two rounds to commit. Waiting before the
fetch instead costs nothing, since the fetch then takes in all that came meanwhile.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

_AT_ONCE = 2  # one scores while Kafka works on the other's commit


class ConcurrencyLimit:
    def __init__(self) -> None:
        self._free = asyncio.Semaphore(_AT_ONCE)

    @asynccontextmanager
    async def permit(self, patience: float) -> AsyncIterator[None]:
        """After `patience` seconds, go without one: a distant or stuck broker makes rounds long,
        and then partitions must overlap."""
        has_permit = False
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                has_permit = await self._free.acquire()
        try:
            yield
        finally:
            if has_permit:
                self._free.release()
