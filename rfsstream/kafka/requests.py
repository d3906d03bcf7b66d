"""Two versions of Kafka's requests that aiokafka lacks. Brokers have had both since 2.5."""

from typing import Any

from aiokafka.protocol.admin import CreateTopicsRequest_v3, CreateTopicsResponse_v3
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

_TEXT, _TAGS = CompactString("utf-8"), ("tags", TaggedFields)
_CREATION_TIMEOUT_MS = 15_000


class _CreateTopicsResponse(CreateTopicsResponse_v3):
    API_VERSION = 4


class _CreateTopicsV4(CreateTopicsRequest_v3):
    API_VERSION = 4
    RESPONSE_TYPE = _CreateTopicsResponse


class CreateTopics(Request[_CreateTopicsV4]):
    """Version 3's layout, in which -1 now asks for the cluster's default replication."""

    API_KEY = _CreateTopicsV4.API_KEY

    def __init__(self, topics: list[tuple[object, ...]]) -> None:
        self._topics = topics

    def build(self, request_struct_class: type[_CreateTopicsV4]) -> _CreateTopicsV4:
        return request_struct_class(self._topics, _CREATION_TIMEOUT_MS, False)


class _OffsetFetchResponse(Response):
    API_KEY, API_VERSION = 9, 7
    _PARTITIONS = CompactArray(
        ("partition", Int32),
        ("offset", Int64),
        ("leader_epoch", Int32),
        ("metadata", _TEXT),
        ("error_code", Int16),
        _TAGS,
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("topics", CompactArray(("topic", _TEXT), ("partitions", _PARTITIONS), _TAGS)),
        ("error_code", Int16),
        _TAGS,
    )


class _OffsetFetchV7(RequestStruct):
    API_KEY, API_VERSION, FLEXIBLE_VERSION = 9, 7, True
    RESPONSE_TYPE = _OffsetFetchResponse
    SCHEMA = Schema(
        ("group", _TEXT),
        ("topics", CompactArray(("topic", _TEXT), ("partitions", CompactArray(Int32)), _TAGS)),
        ("require_stable", Boolean),
        _TAGS,
    )


class OffsetFetch(Request[_OffsetFetchV7]):
    """With `stable`, an offset that a transaction may yet replace is an error, not an answer."""

    API_KEY = _OffsetFetchV7.API_KEY

    def __init__(self, group: str, topics: list[tuple[str, list[Any]]], stable: bool) -> None:
        self._fields: tuple[object, ...] = (group, [(*topic, {}) for topic in topics], stable, {})

    def build(self, request_struct_class: type[_OffsetFetchV7]) -> _OffsetFetchV7:
        return request_struct_class(*self._fields)
