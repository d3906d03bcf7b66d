"""Versions of Kafka's requests that aiokafka lacks. Brokers have had one of each since 2.5."""

from io import BytesIO
from typing import Any

from aiokafka.protocol.admin import CreateTopicsRequest_v3, CreateTopicsResponse_v3
from aiokafka.protocol.api import RequestStruct, Response, ResponseHeader_v0
from aiokafka.protocol.fetch import FetchRequest_v11
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactBytes,
    CompactString,
    Int8,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

_TEXT, _TAGS = CompactString("utf-8"), ("tags", TaggedFields)
_CREATION_TIMEOUT_MS = 15_000
_READ_COMMITTED = 1


class _Raw:
    """So many bytes. A topic's id has 16, and none in versions from before ids."""

    def __init__(self, size: int) -> None:
        self._size = size

    def encode(self, value: bytes) -> bytes:
        return value[: self._size]

    def decode(self, data: BytesIO) -> bytes:
        return data.read(self._size)


NO_ID = bytes(16)
_ID = _Raw(len(NO_ID))


def _version(key: int, version: int, request: Schema, response: Schema) -> Any:
    """aiokafka's class for one version of a request. A flexible one ends in tagged fields."""
    names = {"API_KEY": key, "API_VERSION": version}
    answer = type("Response", (Response,), names | {"SCHEMA": response})
    fields = {"SCHEMA": request, "RESPONSE_TYPE": answer}
    return type(
        "Request", (RequestStruct,), names | fields | {"FLEXIBLE_VERSION": "tags" in request.names}
    )


def _offers(versions: dict[int, tuple[int, int]], struct: Any) -> bool:
    oldest, newest = versions.get(struct.API_KEY, (0, -1))
    return bool(oldest <= struct.API_VERSION <= newest)


class _Prepared:
    """A request whose fields are the same in each of its versions. The newest comes first."""

    def __init__(self, structs: list[Any], *fields: object) -> None:
        self._structs, self._fields = structs, fields

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        for struct in self._structs:
            if _offers(versions, struct):
                return struct(*self._fields)
        raise NotImplementedError


_CREATE_TOPICS = _version(19, 4, CreateTopicsRequest_v3.SCHEMA, CreateTopicsResponse_v3.SCHEMA)


class CreateTopics(_Prepared):
    """Version 3's layout, in which -1 now asks for the cluster's default replication."""

    def __init__(self, topics: list[tuple[object, ...]]) -> None:
        super().__init__([_CREATE_TOPICS], topics, _CREATION_TIMEOUT_MS, False)


_COMMITTED = CompactArray(
    ("partition", Int32),
    ("offset", Int64),
    ("leader_epoch", Int32),
    ("metadata", _TEXT),
    ("error_code", Int16),
    _TAGS,
)
_OFFSET_FETCH = _version(
    9,
    7,
    Schema(
        ("group", _TEXT),
        ("topics", CompactArray(("topic", _TEXT), ("partitions", CompactArray(Int32)), _TAGS)),
        ("require_stable", Boolean),
        _TAGS,
    ),
    Schema(
        ("throttle_time_ms", Int32),
        ("topics", CompactArray(("topic", _TEXT), ("partitions", _COMMITTED), _TAGS)),
        ("error_code", Int16),
        _TAGS,
    ),
)


class OffsetFetch(_Prepared):
    """With `stable`, an offset that a transaction may yet replace is an error, not an answer."""

    def __init__(self, group: str, topics: list[tuple[str, list[Any]]], stable: bool) -> None:
        super().__init__([_OFFSET_FETCH], group, [(*topic, {}) for topic in topics], stable, {})


def _metadata_schemas(topic_id: _Raw) -> tuple[Schema, Schema]:
    nodes = CompactArray(Int32)
    partitions = CompactArray(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", nodes),
        ("in_sync", nodes),
        ("offline", nodes),
        _TAGS,
    )
    topics = CompactArray(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("id", topic_id),
        ("is_internal", Boolean),
        ("partitions", partitions),
        ("rights", Int32),
        _TAGS,
    )
    broker = ("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS
    request = Schema(
        ("topics", CompactArray(("id", topic_id), ("topic", _TEXT), _TAGS)),
        ("create", Boolean),
        ("with_cluster_rights", Boolean),
        ("with_topic_rights", Boolean),
        _TAGS,
    )
    return request, Schema(
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(*broker)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", topics),
        ("cluster_rights", Int32),
        _TAGS,
    )


_METADATA = [_version(3, 10, *_metadata_schemas(_ID)), _version(3, 9, *_metadata_schemas(_Raw(0)))]


class Metadata(_Prepared):
    """With leader epochs, and from Kafka 2.8 the topics' ids. It creates no topic."""

    def __init__(self, topics: list[str], with_rights: bool) -> None:
        asked: list[Any] = [(NO_ID, topic, {}) for topic in topics]
        super().__init__(_METADATA, asked, False, False, with_rights, {})


_EPOCH_ASKED = Array(("partition", Int32), ("leader_epoch", Int32), ("epoch", Int32))
_EPOCH_FOUND = Array(("error_code", Int16), ("partition", Int32), ("epoch", Int32), ("end", Int64))
_EPOCH_END = _version(
    23,
    3,
    Schema(("replica", Int32), ("topics", Array(("topic", String()), ("parts", _EPOCH_ASKED)))),
    Schema(
        ("throttle_time_ms", Int32), ("topics", Array(("topic", String()), ("parts", _EPOCH_FOUND)))
    ),
)


class OffsetForLeaderEpoch(_Prepared):
    """Where the records of one leader's epoch end, in the log as it now is."""

    def __init__(self, topic: str, partition: int, leader_epoch: int, epoch: int) -> None:
        super().__init__([_EPOCH_END], -1, [(topic, [(partition, leader_epoch, epoch)])])


_API_VERSIONS = _version(
    18,
    3,
    Schema(("software", _TEXT), ("version", _TEXT), _TAGS),
    Schema(
        ("error_code", Int16),
        ("apis", CompactArray(("key", Int16), ("oldest", Int16), ("newest", Int16), _TAGS)),
        ("throttle_time_ms", Int32),
        _TAGS,
    ),
)
# Alone among flexible responses, this one's header has no tagged fields.
_API_VERSIONS.parse_response_header = lambda _, data: ResponseHeader_v0.decode(data)
_FEATURES = CompactArray(("name", _TEXT), ("oldest", Int16), ("newest", Int16), _TAGS)


class Features(_Prepared):
    """Asks which versions of its features a broker supports."""

    def __init__(self) -> None:
        super().__init__([_API_VERSIONS], "rfsstream", "0", {})

    @staticmethod
    def newest(response: Any) -> dict[str, int]:
        listed = _FEATURES.decode(BytesIO(response.tags.get(0, b"\1")))
        return {name: newest for name, _, newest, _ in listed}


_FETCH_ASKED = CompactArray(
    ("partition", Int32),
    ("leader_epoch", Int32),
    ("offset", Int64),
    ("last_fetched_epoch", Int32),
    ("log_start", Int64),
    ("max_bytes", Int32),
    _TAGS,
)
_FETCH_FOUND = CompactArray(
    ("partition", Int32),
    ("error_code", Int16),
    ("end", Int64),
    ("stable_end", Int64),
    ("log_start", Int64),
    ("aborted", CompactArray(("producer", Int64), ("first_offset", Int64), _TAGS)),
    ("preferred_replica", Int32),
    ("records", CompactBytes),
    _TAGS,
)
_FETCH_BY_ID = _version(
    1,
    13,
    Schema(
        *((name, Int32) for name in ("replica", "max_wait_ms", "min_bytes", "max_bytes")),
        ("isolation_level", Int8),
        ("session", Int32),
        ("session_epoch", Int32),
        ("topics", CompactArray(("id", _ID), ("partitions", _FETCH_ASKED), _TAGS)),
        ("forgotten", CompactArray(Int32)),
        ("rack", _TEXT),
        _TAGS,
    ),
    Schema(
        ("throttle_time_ms", Int32),
        ("error_code", Int16),
        ("session", Int32),
        ("topics", CompactArray(("id", _ID), ("partitions", _FETCH_FOUND), _TAGS)),
        _TAGS,
    ),
)


class Fetch:
    """For committed records. From Kafka 3.1 it names topics by id, so that one which was deleted
    and made again is an error; and then so does the response."""

    def __init__(self, wait: float, max_bytes: int) -> None:
        self._wait_ms, self._max_bytes = int(1000 * wait), max_bytes
        self._parts: list[tuple[str, bytes, tuple[int, int, int]]] = []

    def add(self, topic: str, topic_id: bytes, partition: int, epoch: int, offset: int) -> None:
        self._parts.append((topic, topic_id, (partition, epoch, offset)))

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        size, topics = self._max_bytes, dict.fromkeys(part[:2] for part in self._parts)
        places = [[p[2] for p in self._parts if p[:2] == topic] for topic in topics]
        head = (-1, self._wait_ms, 1, size * len(self._parts), _READ_COMMITTED, 0, -1)
        if _offers(versions, _FETCH_BY_ID) and all(topic_id for _, topic_id in topics):
            by_id: list[Any] = [
                (topic_id, [(*place, -1, -1, size, {}) for place in own], {})
                for (_, topic_id), own in zip(topics, places, strict=True)
            ]
            return _FETCH_BY_ID(*head, by_id, [], "", {})
        by_name = [
            (topic, [(*place, -1, size) for place in own])
            for (topic, _), own in zip(topics, places, strict=True)
        ]
        return _Prepared([FetchRequest_v11], *head, by_name, [], "").prepare(versions)
