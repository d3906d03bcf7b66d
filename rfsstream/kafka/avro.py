"""Avro values as JSON, in bounded time and memory whatever their bytes are."""

import json
from collections.abc import Sequence
from io import BytesIO
from typing import Any, NamedTuple

import fastavro
import msgspec
from fastavro.read import LOGICAL_READERS

from rfsstream.pipeline.limits import MAX_NESTING

# A few bytes of Avro can stand for a great many values, and fastavro sets no limit. So each schema
# gets the largest payload that cannot decode to more than this.
_MAX_DECODED_BYTES = 256 << 20
_VALUE_BYTES = 64  # of a Python object, roughly
_WIDTHS = {"null": 0, "float": 4, "double": 8}  # the other simple types take at least a byte


def _read_decimal(data: bytes, schema: Any, _: Any) -> float:
    """In place of fastavro's reader, whose time is quadratic in the number's length."""
    return float(f"{int.from_bytes(data, signed=True)}e{-schema.get('scale', 0)}")


LOGICAL_READERS.update({"bytes-decimal": _read_decimal, "fixed-decimal": _read_decimal})


class AvroReader:
    """A bad schema or payload raises whatever fastavro trips over, which can be any exception."""

    def __init__(self, schema: str, references: Sequence[str]) -> None:
        """Each of `references` comes after those that it uses."""
        named: dict[str, Any] = {}
        for reference in references:
            fastavro.parse_schema(json.loads(reference), named)
        # fastavro keeps the named types only with a record, and the schema may be a union.
        fields = [{"name": "value", "type": json.loads(schema)}]
        wrapper = {"type": "record", "name": "RfsstreamWrapper", "fields": fields}
        self._schema = fastavro.parse_schema(wrapper, named)
        survey = _Survey(named)
        if survey.size(self._schema, 0).decoded > _MAX_DECODED_BYTES:
            raise ValueError("its values are too large")
        self._max_bytes = int(_MAX_DECODED_BYTES / survey.growth)

    def __call__(self, payload: bytes) -> bytes:
        if len(payload) > self._max_bytes:
            raise ValueError(f"it has {len(payload):,} bytes, and the limit is {self._max_bytes:,}")
        source = BytesIO(payload)
        record: Any = fastavro.schemaless_reader(source, self._schema, None)
        if source.tell() < len(payload):
            raise ValueError("bytes are left over")
        return msgspec.json.encode(record["value"])


class _Size(NamedTuple):
    encoded: int  # at least
    decoded: int  # at most, with empty strings, arrays and maps


class _Survey:
    """Finds `growth`: the most memory that one more byte of a payload can decode to."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named, self.growth = named, 1.0
        self._sizes: dict[str, _Size] = {}

    def size(self, schema: Any, depth: int) -> _Size:
        if depth > MAX_NESTING:
            raise ValueError(f"it is recursive, or nested more than {MAX_NESTING} deep")
        match schema:
            case str() if schema in self._named:
                if schema not in self._sizes:
                    self._sizes[schema] = self.size(self._named[schema], depth)
                return self._sizes[schema]
            case str():
                return _Size(_WIDTHS.get(schema, 1), _VALUE_BYTES)
            case list():
                encoded, decoded = zip(*(self.size(s, depth + 1) for s in schema), strict=True)
                return _Size(1 + min(encoded), max(decoded))
            case {"type": "record" | "error", "fields": fields}:
                sizes = [self.size(field["type"], depth + 1) for field in fields]
                own = 3 * _VALUE_BYTES + sum(len(field["name"]) for field in fields)
                return _Size(sum(s.encoded for s in sizes), own + sum(s.decoded for s in sizes))
            case {"type": "array", "items": items} | {"type": "map", "values": items}:
                item = self.size(items, depth + 1)
                if not (encoded_item := item.encoded + (schema["type"] == "map")):
                    raise ValueError("it has an array of values that take no bytes")
                self.growth = max(self.growth, item.decoded / encoded_item)
                return _Size(1, _VALUE_BYTES)
            case {"type": "fixed", "size": size}:
                return _Size(max(size, 0), _VALUE_BYTES + size)
            case {"type": "enum", "symbols": symbols}:
                return _Size(1, _VALUE_BYTES + max(map(len, symbols)))
        return self.size(schema["type"], depth)
