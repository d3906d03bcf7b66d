"""Events that wait for their key's fit. They are state, so that the partition can move on."""

import msgspec

from rfsstream.errors import StateError
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.entries import PENDING
from rfsstream.pipeline.state.model import KeyState, PendingBlock

Parked = tuple[Event, int]  # with its standing

_CHUNK_BYTES = 512 << 10
_MAX_KEYS = 10_000_000


def park(cache: StateCache, key: str, state: KeyState, parked: list[Parked]) -> None:
    """Append to the key's queue: a stream of length-prefixed lists, cut into chunks."""
    encoded = msgspec.msgpack.encode(parked)
    stream = len(encoded).to_bytes(8) + encoded
    block = state.pending = state.pending or PendingBlock()
    for start in range(0, len(stream), _CHUNK_BYTES):
        cache.put(_name(key, block.chunks), stream[start : start + _CHUNK_BYTES])
        block.chunks += 1


def unpark(cache: StateCache, key: str, state: KeyState) -> list[Parked]:
    chunks = state.pending.chunks if state.pending else 0
    stream = memoryview(b"".join(cache.pop_chunk(_name(key, n)) for n in range(chunks)))
    state.pending = None
    parked: list[Parked] = []
    while stream:
        end = 8 + int.from_bytes(stream[:8])
        try:
            parked += msgspec.msgpack.decode(stream[8:end], type=list[Parked])
        except msgspec.DecodeError as error:
            raise StateError(f"the events parked for the key {key!r} are corrupt") from error
        stream = stream[end:]
    return parked


def parked_keys(cache: StateCache) -> set[str]:
    names = cache.store.names(PENDING, PENDING + b"\xff", _MAX_KEYS)
    return {name[len(PENDING) : -4].decode() for name in names}


def _name(key: str, number: int) -> bytes:
    return PENDING + key.encode() + number.to_bytes(4)
