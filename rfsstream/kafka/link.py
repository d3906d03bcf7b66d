"""Requests to Kafka, one at a time and with nothing in the background.

This package is built on aiokafka's protocol layer, not on its consumer and producer. They cost
several microseconds a record, retry for ever out of sight, and will commit a transaction one of
whose batches failed. That layer is not a public API: aiokafka is pinned, and `tests/kafka` holds
each assumption against a real broker.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import errors
from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.structs import TopicPartition

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.security import broker_addresses, security_options

log = logging.getLogger(__name__)

REQUEST_TIMEOUT = 20.0
_PATIENCE_AT_START = 15.0
_EARLIEST, _LATEST = -2, -1

# Errors after which a new connection, with new metadata, will do. Kafka's own list is `retriable`.
_FENCED = (
    errors.InvalidProducerEpoch,
    errors.InvalidProducerIdMapping,
    errors.InvalidTxnState,
    errors.OutOfOrderSequenceNumber,
    errors.UnknownProducerId,
    errors.ConcurrentTransactions,
    errors.IllegalGenerationError,
    errors.UnknownMemberIdError,
    errors.RebalanceInProgressError,
    errors.KafkaStorageError,
    errors.UnknownError,  # also any code that is newer than aiokafka, such as PRODUCER_FENCED
)


def is_passing(error: BaseException) -> bool:
    """Whether starting again may mend this."""
    if isinstance(error, errors.KafkaError):
        return error.retriable or isinstance(error, _FENCED)
    return isinstance(error, TimeoutError | ConnectionError)


def raise_for(code: int, subject: object = "") -> None:
    if code:
        raise errors.for_code(code)(subject)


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


class Link:
    """Connections to a cluster. After any error, close it and open another."""

    def __init__(self, config: Config) -> None:
        self._client = AIOKafkaClient(
            bootstrap_servers=broker_addresses(config),
            client_id="rfsstream",
            request_timeout_ms=int(1000 * REQUEST_TIMEOUT),
            **security_options(config),
        )
        self._leaders: dict[TopicPartition, int] = {}
        self._coordinators: dict[tuple[int, str], int] = {}

    async def __aenter__(self) -> "Link":
        await self._client.bootstrap()
        # Metadata is asked for by name below; left alone, the client would ask for every topic.
        self._client._topics = {"__consumer_offsets"}
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._client.close()

    async def send(self, node: int | None, request: Any) -> Any:
        """Send to one broker, or to any."""
        node = self._client.get_random_node() if node is None else node
        return await self._client.send(node, request)

    async def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        """Learn the topics' leaders. Topics that do not exist are left out, and not created."""
        response = await self.send(None, MetadataRequest(list(topics), False))
        counts = {}
        for code, topic, _, partitions in response.topics:
            if code != errors.UnknownTopicOrPartitionError.errno:
                raise_for(code, topic)
                counts[topic] = len(partitions)
            for _, partition, leader, *_ in partitions:
                self._leaders[TopicPartition(topic, partition)] = leader
        if any(self._client.cluster.broker_metadata(node) is None for node, *_ in response.brokers):
            await self._client.force_metadata_update()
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
        kind = CoordinationType.TRANSACTION if of_transaction else CoordinationType.GROUP
        if (kind, name) not in self._coordinators:
            self._coordinators[kind, name] = await self._client.coordinator_lookup(kind, name)
        return self._coordinators[kind, name]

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
        self, group: str, parts: Iterable[TopicPartition]
    ) -> dict[TopicPartition, int]:
        """The group's offsets, for the partitions that have one."""
        request = OffsetFetchRequest(group, by_topic(parts))
        response = await self.send(await self.coordinator(group), request)
        raise_for(response.error_code, group)
        found = {}
        for part, (offset, _, code) in each_partition(response.topics):
            raise_for(code, part)
            if offset >= 0:
                found[part] = offset
        return found

    async def confirm_member(self, group: str, generation: int, member: str) -> None:
        """Raise unless the group still is as it was when it gave this member its partitions."""
        request = HeartbeatRequest(group, generation, member)
        raise_for((await self.send(await self.coordinator(group), request)).error_code, group)


@asynccontextmanager
async def connect(config: Config) -> AsyncIterator[Link]:
    """A link for a command's use, whose failures come out as errors for the user."""
    await wait_for_broker(config)
    try:
        async with Link(config) as link:
            yield link
    except errors.KafkaError as error:
        raise RfsstreamError(f"Kafka at {config.broker} failed a request: {error}") from error


async def wait_for_broker(config: Config) -> None:
    """Return once a broker accepts us. Otherwise say why not, which aiokafka's bootstrap hides."""
    options, deadline = security_options(config), time.monotonic() + _PATIENCE_AT_START
    while True:
        for host, port, _ in collect_hosts(broker_addresses(config)):
            try:
                connection = await create_conn(host, port, request_timeout_ms=4000, **options)
                try:
                    await connection.send(MetadataRequest([]))
                finally:
                    connection.close()
                return
            except (OSError, errors.KafkaError, ValueError) as error:
                problem, is_final = _diagnose(config, error)
                if is_final or time.monotonic() > deadline:
                    raise RfsstreamError(f"Kafka at {config.broker} {problem}") from error
        await asyncio.sleep(0.5)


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
    if isinstance(error, ssl.SSLError):
        return f"failed the TLS handshake ({error.reason}): does this port use TLS?", True
    if isinstance(error, TimeoutError):
        return "does not answer: check --broker, and whether the port uses TLS", False
    if isinstance(error, OSError) and not isinstance(error, ConnectionResetError):
        return f"cannot be reached ({error}): check --broker, or run 'rfsstream broker'", False
    return "closed the connection: check that the TLS and SASL settings match this port's", False
