"""Requests to Kafka, with nothing in the background.

This package is built on aiokafka's protocol layer, not on its client, consumer and producer. They
cost several microseconds a record, retry for ever out of sight, hide why a connection failed, and
will commit a transaction one of whose batches failed. That layer is not a public API: aiokafka is
pinned, and `tests/kafka` holds each assumption against a real broker.
"""

import asyncio
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import Any, Self

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection, collect_hosts, create_conn
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.group import HeartbeatRequest, LeaveGroupRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.requests import OffsetFetch
from rfsstream.kafka.security import broker_addresses, security_options

Address = tuple[str, int]

REQUEST_TIMEOUT = 20.0
_CONNECT_TIMEOUT = 5.0
_PATIENCE_AT_START = 15.0
_EARLIEST, _LATEST = -2, -1
_HUNG_UP = "closed the connection: check that the TLS and SASL settings match this port's"

# Errors that a new client and a new fence will mend, beside those that aiokafka calls retriable.
_RETRIABLE = (
    errors.InvalidProducerEpoch,
    errors.InvalidProducerIdMapping,
    errors.InvalidTxnState,
    errors.OutOfOrderSequenceNumber,
    errors.DuplicateSequenceNumber,
    errors.UnknownProducerId,
    errors.ConcurrentTransactions,
    errors.TransactionCoordinatorFenced,
    errors.IllegalGenerationError,
    errors.UnknownMemberIdError,
    errors.BrokerNotAvailableError,
    errors.ReplicaNotAvailableError,
    errors.ListenerNotFound,
    errors.StaleLeaderEpochCodeError,  # aiokafka's name for NETWORK_EXCEPTION
    errors.UnknownError,  # also any code that is newer than aiokafka, such as PRODUCER_FENCED
)

# Each cluster's brokers as last heard, so that losing the one in the settings is no outage.
_known_brokers: dict[str, list[Address]] = {}


class UnreachableError(errors.KafkaConnectionError):
    """No connection could be made just now. Its one argument tells a user why."""


def is_retriable(error: BaseException) -> bool:
    """Whether starting again may mend this."""
    if isinstance(error, errors.KafkaError):
        return error.retriable or isinstance(error, _RETRIABLE)
    return isinstance(error, TimeoutError | ConnectionError)


def raise_for(code: int, subject: object = "") -> None:
    if code:
        kind = errors.for_code(code)
        raise kind(subject if kind.errno == code else f"error {code} for {subject}")


def by_topic(parts: Iterable[tuple[str, Any]]) -> list[tuple[str, list[Any]]]:
    """Pairs grouped as Kafka's requests want them."""
    grouped: dict[str, list[Any]] = {}
    for topic, part in parts:
        grouped.setdefault(topic, []).append(part)
    return list(grouped.items())


def each_partition(topics: Iterable[tuple[str, list[Any]]]) -> Iterator[tuple[TopicPartition, Any]]:
    """A response's entries, each without its partition number."""
    for topic, entries in topics:
        for partition, *rest in entries:
            yield TopicPartition(topic, partition), rest


async def together(*requests: Awaitable[Any]) -> list[Any]:
    """Their results. The first failure is raised only once all have ended, so none outlives it."""
    results = await asyncio.gather(*requests, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results


class KafkaClient:
    """Connections to a cluster. After any error, close it and open another."""

    def __init__(self, config: Config) -> None:
        self._config, self._options = config, security_options(config)
        self._given = [(host, port) for host, port, _ in collect_hosts(broker_addresses(config))]
        self._connections: dict[Address, AIOKafkaConnection] = {}
        self._connecting = asyncio.Lock()
        self._brokers: dict[int | None, Address] = {}  # None stands for the first that answered
        self._leaders: dict[TopicPartition, int] = {}
        self._coordinators: dict[tuple[str, bool], int] = {}
        self.controller: int | None = None

    async def __aenter__(self) -> Self:
        failures = []
        for address in dict.fromkeys(self._given + _known_brokers.get(self._config.broker, [])):
            try:
                self._brokers[None] = address
                await self._connection(None)
                return self
            except UnreachableError as error:
                failures.append(error)
        raise failures[0]

    async def __aexit__(self, *_: object) -> None:
        for connection in self._connections.values():
            connection.close()  # not awaited: that lasts as long as a frozen broker does

    async def send(self, node: int | None, request: Any) -> Any:
        """Send to one broker, or to any."""
        connection = await self._connection(node)
        try:
            return await connection.send(request)
        except TimeoutError as error:
            raise errors.RequestTimedOutError(type(request).__name__) from error
        except NotImplementedError as error:
            raise RfsstreamError("rfsstream needs Kafka 2.5 or later") from error

    async def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        """Learn the topics' leaders. Topics that do not exist are left out, and not created."""
        response = await self.send(None, MetadataRequest(list(topics), False))
        brokers = {node: (host, port) for node, host, port, *_ in response.brokers}
        self._brokers |= brokers
        _known_brokers[self._config.broker] = list(brokers.values())
        self.controller = response.controller_id if response.controller_id in brokers else None
        counts = {}
        for code, topic, _, partitions in response.topics:
            if code != errors.UnknownTopicOrPartitionError.errno:
                raise_for(code, topic)
                counts[topic] = len(partitions)
            for _, partition, leader, *_ in partitions:
                self._leaders[TopicPartition(topic, partition)] = leader
        return counts

    def by_leader(self, parts: Iterable[TopicPartition]) -> dict[int, list[TopicPartition]]:
        """For partitions whose topics have been through `partition_counts`."""
        grouped: dict[int, list[TopicPartition]] = {}
        for part in parts:
            if (leader := self._leaders.get(part, -1)) < 0:
                raise errors.LeaderNotAvailableError(part)
            grouped.setdefault(leader, []).append(part)
        return grouped

    async def coordinator(self, name: str, of_transaction: bool = False) -> int:
        if (name, of_transaction) not in self._coordinators:
            found = await self.send(None, FindCoordinatorRequest(name, int(of_transaction)))
            raise_for(found.error_code, name)
            self._brokers[found.coordinator_id] = (found.host, found.port)
            self._coordinators[name, of_transaction] = found.coordinator_id
        return self._coordinators[name, of_transaction]

    async def offsets(
        self, parts: Iterable[TopicPartition], earliest: bool = False, stable: bool = False
    ) -> dict[TopicPartition, int]:
        """Where each partition ends, or starts. A stable end is before any open transaction."""
        found = {}
        for leader, led in self.by_leader(parts).items():
            asked = by_topic((t, (p, _EARLIEST if earliest else _LATEST)) for t, p in led)
            response = await self.send(leader, OffsetRequest(-1, int(stable), asked))
            for part, (code, _, offset) in each_partition(response.topics):
                raise_for(code, part)
                found[part] = offset
        return found

    async def committed(
        self, group: str, parts: Iterable[TopicPartition], stable: bool = False
    ) -> dict[TopicPartition, int]:
        """The group's offsets, for the partitions that have one. With `stable`, a retriable error
        is raised for as long as the coordinator has not applied a transaction's."""
        response = await self._ask_group(group, OffsetFetch(group, by_topic(parts), stable))
        raise_for(response.error_code, group)
        found = {}
        for part, (offset, _, _, code, _) in each_partition(t[:2] for t in response.topics):
            raise_for(code, part)
            if offset >= 0:
                found[part] = offset
        return found

    async def confirm_member(self, group: str, generation: int, member: str) -> None:
        """Raise if the group has shared its partitions out again since this generation."""
        response = await self._ask_group(group, HeartbeatRequest(group, generation, member))
        if response.error_code != errors.RebalanceInProgressError.errno:  # it is only about to
            raise_for(response.error_code, group)

    async def leave_group(self, group: str, member: str) -> None:
        await self._ask_group(group, LeaveGroupRequest(group, member))

    async def _ask_group(self, group: str, request: Any) -> Any:
        return await self.send(await self.coordinator(group), request)

    async def _connection(self, node: int | None) -> AIOKafkaConnection:
        if (address := self._brokers.get(node)) is None:
            raise errors.BrokerNotAvailableError(node)
        async with self._connecting:
            connection = self._connections.get(address)
            if connection is None or not connection.connected():  # brokers close idle ones
                connection = self._connections[address] = await self._open(address)
            return connection

    async def _open(self, address: Address) -> AIOKafkaConnection:
        options = self._options | {"request_timeout_ms": 1000 * REQUEST_TIMEOUT}
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                return await create_conn(*address, client_id="rfsstream", **options)
        except (OSError, errors.KafkaError, ValueError) as error:
            problem, is_final = _diagnose(self._config, error)
            kind = RfsstreamError if is_final else UnreachableError
            raise kind(f"Kafka at {address[0]}:{address[1]} {problem}") from error


@asynccontextmanager
async def connect(config: Config) -> AsyncIterator[KafkaClient]:
    """A client for a command's use: it waits a while for a broker, and fails in a user's words."""
    try:
        await _wait_for_broker(config)
        async with KafkaClient(config) as client:
            yield client
    except UnreachableError as error:
        raise RfsstreamError(error.args[0]) from error
    except errors.KafkaError as error:
        raise RfsstreamError(f"Kafka at {config.broker} failed a request: {error}") from error


async def _wait_for_broker(config: Config) -> None:
    deadline = time.monotonic() + _PATIENCE_AT_START
    while True:
        try:
            async with KafkaClient(config) as client:
                await client.partition_counts([])
            return
        except errors.KafkaConnectionError as error:
            if time.monotonic() < deadline:
                await asyncio.sleep(0.5)
            elif isinstance(error, UnreachableError):
                raise
            else:  # a port that wants SASL hangs up only now
                raise UnreachableError(f"Kafka at {config.broker} {_HUNG_UP}") from error


def _diagnose(config: Config, error: Exception) -> tuple[str, bool]:
    """What went wrong, and whether waiting is pointless."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"has a certificate that is not trusted ({error.verify_message}): "
            "name the authority that signed it with --tls-ca"
        ), True
    if isinstance(error, errors.SaslAuthenticationFailed):
        return f"refused the user {config.sasl_username!r}: wrong user name or password", True
    if isinstance(error, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
        return "does not offer this SASL mechanism on this port: check sasl_mechanism", True
    if isinstance(error, ssl.SSLEOFError | ConnectionResetError):
        return _HUNG_UP, False
    if isinstance(error, ssl.SSLError):
        return f"failed the TLS handshake ({error.reason}): does this port use TLS?", True
    if isinstance(error, TimeoutError):
        return "does not answer: check --broker, and whether the port uses TLS", False
    if isinstance(error, OSError):
        return f"cannot be reached ({error}): check --broker, or run 'rfsstream broker'", False
    return _HUNG_UP, False
