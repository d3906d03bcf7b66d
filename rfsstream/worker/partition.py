"""Keeping one partition at work: a session, and a new one whenever that fails in passing."""

import asyncio
import logging
import time
from contextlib import closing, suppress

from aiokafka.errors import KafkaError
from aiokafka.structs import TopicPartition

from rfsstream.errors import RfsstreamError
from rfsstream.kafka.link import Link, is_passing
from rfsstream.kafka.schemas import RegistryUnavailableError
from rfsstream.worker.context import Shared
from rfsstream.worker.horizon import Horizon
from rfsstream.worker.session import Session
from rfsstream.worker.store import DamagedStoreError, PartitionStore

log = logging.getLogger(__name__)

_RETRY_SECONDS = (0.05, 1.0)
_LOG_REPEAT_SECONDS = 30.0


class Partition:
    def __init__(self, shared: Shared, number: int, store: PartitionStore) -> None:
        self._shared, self._number, self.store = shared, number, store
        self.session: Session | None = None  # set while it is scoring
        self.last_step = self.last_round = time.time()  # of any work, and of scoring
        self.last_recovered = 0.0  # when it last read some of its changelog
        self._horizon = Horizon()
        self._between_rounds = asyncio.Lock()
        self._logged = 0.0
        self.task = asyncio.create_task(self._run())

    async def finish_round(self, patience: float) -> None:
        """Wait for the checkpoint under way. No other starts until the group has settled."""
        with suppress(TimeoutError):
            async with asyncio.timeout(patience), self._between_rounds:
                pass

    async def stop(self) -> None:
        self.task.cancel()
        await asyncio.wait([self.task])
        for topic in self._shared.topics.sources:
            with suppress(KeyError):
                self._shared.metrics.lag.remove(*TopicPartition(topic, self._number))

    async def _run(self) -> None:
        pause, is_damaged = _RETRY_SECONDS[0], False
        while True:
            self._step()
            await self._shared.settled.wait()
            try:
                await self._run_session(is_damaged)
            except DamagedStoreError as error:
                if is_damaged and self.session is None:
                    raise RfsstreamError(f"cannot use the data directory: {error}") from error
                log.warning("partition %d: rebuilding its damaged store: %s", self._number, error)
                is_damaged = True
            except (KafkaError, OSError, RegistryUnavailableError) as error:
                if not (is_passing(error) or isinstance(error, RegistryUnavailableError)):
                    raise RfsstreamError(
                        f"partition {self._number} cannot go on: {error}"
                    ) from error
                self._note_failure(error)
                is_damaged = False
            pause = _RETRY_SECONDS[0] if self.session else min(2 * pause, _RETRY_SECONDS[1])
            self.session = None
            await asyncio.sleep(pause)

    async def _run_session(self, wipe: bool) -> None:
        async with Link(self._shared.config) as link:
            session = Session(self._shared, self._number, link, self.store, self._horizon)
            with closing(self.store), closing(session):
                mark = self.store.wipe() if wipe else self.store.open()
                await session.open(mark, self._recovery_step)
                while True:
                    await self._shared.settled.wait()
                    async with self._between_rounds:
                        await session.round()
                    self.session, self.last_round = session, time.time()
                    self._step()

    def _step(self) -> None:
        self.last_step = time.time()

    def _recovery_step(self) -> None:
        self.last_step = self.last_recovered = time.time()

    def _note_failure(self, error: Exception) -> None:
        if self.session:
            self._shared.metrics.checkpoint_failures.inc()
        if self.session or time.time() - self._logged > _LOG_REPEAT_SECONDS:
            # Coordinators are often still loading at a first start, which is not news.
            level = logging.WARNING if self.session or self._logged else logging.DEBUG
            log.log(level, "partition %d: starting again from Kafka after %r", self._number, error)
            self._logged = time.time()
