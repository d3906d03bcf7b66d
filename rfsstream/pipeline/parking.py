"""Events that wait for their key's fit. They are state, so that the partition can move on."""

import msgspec

from rfsstream.errors import StateError
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.ledger import Ledger
from rfsstream.pipeline.state import PARKED, KeyState

Parked = tuple[Event, int]  # with its standing

_CHUNK_BYTES = 512 << 10
_MAX_KEYS = 10_000_000


def park(ledger: Ledger, key: str, state: KeyState, parked: list[Parked]) -> None:
    """Append to the key's queue: a stream of length-prefixed lists, cut into chunks."""
    encoded = msgspec.msgpack.encode(parked)
    stream = len(encoded).to_bytes(8) + encoded
    for start in range(0, len(stream), _CHUNK_BYTES):
        ledger.put(_name(key, state.parked), stream[start : start + _CHUNK_BYTES])
        state.parked += 1


def unpark(ledger: Ledger, key: str, state: KeyState) -> list[Parked]:
    stream = memoryview(b"".join(ledger.pop_chunk(_name(key, n)) for n in range(state.parked)))
    state.parked = 0
    parked: list[Parked] = []
    while stream:
        end = 8 + int.from_bytes(stream[:8])
        try:
            parked += msgspec.msgpack.decode(stream[8:end], type=list[Parked])
        except msgspec.DecodeError as error:
            raise StateError(f"the events parked for the key {key!r} are corrupt") from error
        stream = stream[end:]
    return parked


def parked_keys(ledger: Ledger) -> set[str]:
    names = ledger.store.names(PARKED, PARKED + b"\xff", _MAX_KEYS)
    return {name[len(PARKED) : -4].decode() for name in names}


def _name(key: str, number: int) -> bytes:
    return PARKED + key.encode() + number.to_bytes(4)
