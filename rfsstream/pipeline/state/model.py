"""What is stored, and its format.

A partition's state is a set of entries, the same in RocksDB and in the changelog. An entry's name
starts with a letter for its kind. Its value is a format version, a CRC-32, and MessagePack.
Structs are stored as arrays: add fields only at the end, with defaults.
"""

import zlib
from functools import cache
from struct import Struct as Packer
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from rfsstream.detectors.contract import Kind
from rfsstream.errors import StateError
from rfsstream.pipeline.events import Label

T = TypeVar("T")

FORMAT_VERSION = 1

KEY = b"k:"  # + key: its `KeyState`
POINTS = b"w:"  # + key, window, number: a chunk of an open window's points
PARKED = b"p:"  # + key, number: a chunk of the events that wait for the key's fit
TIMER = b"t:"  # + time, key: look at the key then
VERDICT = b"v:"  # + id: an operator's verdict
META = b"m:"  # + name: a fact about the partition

_HEADER = Packer(">BI")
_encode = msgspec.msgpack.Encoder().encode


class OpenWindow(Struct, array_like=True):
    """Full chunks of points are entries of their own, so a checkpoint rewrites only `tail`."""

    points: int = 0
    chunks: int = 0
    tail: bytes = b""
    label: Label | None = None


class Windowing(Struct, array_like=True):
    """A key's progress through the windows of the points topic."""

    grid: tuple[str, str]  # the window and time zone settings that number the windows
    dimension: int
    clock: float  # the key's latest event time
    clock_seen: float  # when that was seen, on the wall clock
    next_window: int  # the first that is not yet closed
    last_with_points: int | None = None  # among the closed ones
    open: dict[int, OpenWindow] = {}
    last_point: tuple[str, float] | None = None  # its id and time, to know a retry by


class KeyState(Struct, array_like=True, gc=False):
    fingerprint: int  # see `Policy.fingerprint`
    learned: bytes = b""  # the detector's own state
    kind: Kind | None = None
    dimension: int = 0
    latest: float | None = None  # the time of the latest event learned from
    last_id: str | None = None
    seen: float = 0.0  # when the last record came, on the wall clock
    timer: int | None = None  # the time of the key's timer entry, in milliseconds
    streak: int = 0  # windows in a row that speak for opening, or closing, an incident
    incident: str | None = None
    cause: str | None = None  # of the open incident
    silent: bool = False
    parked: int = 0  # chunks of events that wait for a fit
    windowing: Windowing | None = None


def encode_value(value: Any) -> bytes:
    body = _encode(value)
    return _HEADER.pack(FORMAT_VERSION, zlib.crc32(body)) + body


def decode_value(name: bytes, data: bytes, as_type: type[T]) -> T:
    body = data[_HEADER.size :]
    version, checksum = _HEADER.unpack_from(data) if body else (0, None)
    if checksum == zlib.crc32(body) and version > FORMAT_VERSION:
        raise StateError(
            f"the state entry {name!r} has format {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade rfsstream"
        )
    try:
        if checksum == zlib.crc32(body) and version == FORMAT_VERSION:
            value: T = _decoder(as_type).decode(body)  # type: ignore[arg-type]
            return value
        problem = "its checksum is wrong"
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        problem = str(error)
    raise StateError(
        f"the state entry {name!r} is corrupt ({problem}); to give it up, write a tombstone with "
        "that name as its key to the same partition of the changelog topic"
    )


@cache
def _decoder(as_type: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(as_type)
