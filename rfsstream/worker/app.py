"""The Faust app. It gives group membership, sticky partition assignment and the RocksDB table.

Records do not pass through it: its agents cost hundreds of microseconds an event, and its commits
and recovery lose or repeat data under faults. Its consumer stays paused, and its table manager
hands each assignment to the worker. Every private name of Faust is in this file; Faust is pinned,
and `tests/worker/test_app.py` holds these assumptions against a real broker.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import faust
from faust.app.base import BootStrategy
from faust.stores import rocksdb
from faust.tables.manager import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from rfsstream.config import Config
from rfsstream.kafka.security import broker_addresses, security_options
from rfsstream.kafka.topics import Topics
from rfsstream.worker.context import Membership
from rfsstream.worker.store import PartitionStore

_NEVER = 10**6  # seconds; the worker watches for stalls itself, and this consumer never polls


class Owner(Protocol):
    async def hold(self) -> None:
        """The group is about to rebalance: finish the checkpoints under way."""

    async def assign(self, partitions: set[int], membership: Membership) -> None: ...


class _Store(rocksdb.Store):
    """Faust's store, over databases with one small shared cache in place of 2 GiB each."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.partitions: dict[int, PartitionStore] = {}

    def for_partition(self, number: int) -> PartitionStore:
        return self.partitions.setdefault(number, PartitionStore(self.partition_path(number)))

    def _db_for_partition(self, partition: int) -> Any:
        return self.partitions[partition].db


class _Table(faust.Table):  # type: ignore[type-arg]
    def _new_store_by_url(self, url: Any) -> Any:
        return _Store(url, self.app, self, table_name=self.name, loop=self.loop)


class _Tables(TableManager):
    """Leaves recovery to the worker's partitions."""

    async def on_start(self) -> None:
        for table in self.values():
            self.app.topics.add(table.changelog_topic)
        self._tables_registered.set()

    async def on_stop(self) -> None:
        pass

    def on_partitions_revoked(self, revoked: set[TP]) -> None:
        pass

    async def on_rebalance(self, *_: Any, **__: Any) -> None:
        self.app.on_rebalance_end()

    async def wait_until_recovery_completed(self) -> bool:
        return False


class _Listener(driver.ConsumerRebalanceListener):
    async def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._thread._ensure_consumer().pause(*assigned)
        await super().on_partitions_assigned(assigned)


class _Consumer(driver.Consumer):
    RebalanceListener = _Listener

    def verify_event_path(self, now: float, tp: TP) -> None:
        pass  # it would complain that nothing is fetched


class _Boot(BootStrategy):
    enable_kafka_producer = False
    enable_web = False

    def kafka_consumer(self) -> Any:
        return [self.app.consumer]


class _App(faust.App):
    BootStrategy = _Boot


class Group:
    """This worker's place in the consumer group."""

    def __init__(
        self, config: Config, topics: Topics, session_timeout: float, owner: Owner
    ) -> None:
        self._owner, self._changelog = owner, topics.changelog
        self._app = app = _App(
            config.name,
            broker=[f"kafka://{address}" for address in broker_addresses(config)],
            broker_client_id="rfsstream",
            broker_credentials=_credentials(config),
            broker_session_timeout=session_timeout,
            broker_heartbeat_interval=min(1.0, session_timeout / 4),
            broker_rebalance_timeout=max(30.0, session_timeout),
            broker_request_timeout=max(30.0, session_timeout) + 10,
            broker_max_poll_interval=_NEVER,
            datadir=Path(config.data_dir).absolute(),
            store="rocksdb://",
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
            Table=_Table,
            TableManager=_Tables,
        )
        app.transport.Consumer = _Consumer
        self._table = app.Table("state", key_type=bytes, value_type=bytes)
        self._sources = app.topic(*topics.sources)  # Faust keeps only a weak reference
        app.topics.add(self._sources)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)

    async def join(self) -> None:
        await self._app.start()

    async def leave(self) -> None:
        """Leave at once, so that the others need not wait for the session to time out."""
        thread = self._app.consumer._thread
        if thread._consumer is not None:
            await thread.call_thread(thread._consumer._coordinator._maybe_leave_group)

    async def check(self) -> None:
        """Raise the error, if any, that has stopped the group protocol. Faust never looks."""
        if self._app.crash_reason:
            raise self._app.crash_reason
        thread = self._app.consumer._thread
        await thread.call_thread(thread._ensure_consumer()._coordinator.check_errors)

    def store(self, partition: int) -> PartitionStore:
        store: _Store = self._table.data
        return store.for_partition(partition)

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        await self._owner.hold()

    async def _on_assigned(self, _: Any, assigned: set[TP], **__: Any) -> None:
        coordinator = self._app.consumer._thread._ensure_consumer()._coordinator
        partitions = {part.partition for part in assigned if part.topic == self._changelog}
        await self._owner.assign(
            partitions, Membership(coordinator.generation, coordinator.member_id)
        )


def _credentials(config: Config) -> Any:
    options = security_options(config)
    context = options["ssl_context"]
    if "sasl_mechanism" not in options:
        return context and faust.SSLCredentials(context)
    return faust.SASLCredentials(
        username=options["sasl_plain_username"],
        password=options["sasl_plain_password"],
        mechanism=options["sasl_mechanism"],
        ssl_context=context,
    )
