"""A partition's state between checkpoints: a cache over a store, and the changes not yet in it."""

from collections import OrderedDict
from typing import Any, Protocol, TypeVar

from msgspec.structs import replace

from rfsstream.errors import StateError
from rfsstream.pipeline.state.entries import KEY, PART, decode_value, encode_value
from rfsstream.pipeline.state.model import KeyState, PartsBlock

T = TypeVar("T")

Changes = dict[bytes, bytes | None]  # None deletes the entry

_CACHE_OVERHEAD = 500  # bytes that Python spends on a cached key, beside its encoded state
_PART_BYTES = 384 << 10  # with the rest of a key, well within Kafka's default limit on a record


class Store(Protocol):
    """The entries as of the last checkpoint."""

    def get(self, name: bytes) -> bytes | None: ...

    def names(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        """The first names from `start` up to but not including `stop`, in order."""


class MemoryStore:
    """A store for state that need not outlive the process."""

    def __init__(self) -> None:
        self.entries: dict[bytes, bytes] = {}

    def get(self, name: bytes) -> bytes | None:
        return self.entries.get(name)

    def names(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        return sorted(name for name in self.entries if start <= name < stop)[:limit]

    def apply(self, changes: Changes) -> None:
        for name, value in changes.items():
            if value is None:
                self.entries.pop(name, None)
            else:
                self.entries[name] = value


class StateCache:
    """Reads through to the store, and holds writes back until a checkpoint takes them.

    Whoever calls `take_changes` must put them in the store before using the cache again, or else
    drop the cache. If it is never called, all state simply stays in memory.
    """

    def __init__(self, store: Store | None = None) -> None:
        self.store = store or MemoryStore()
        self.key_growth = 0  # keys added, less keys removed
        self._touched: dict[str, KeyState] = {}
        self._recent: OrderedDict[str, KeyState] = OrderedDict()
        self._changes: Changes = {}
        self._usual_size = 0.0

    @property
    def has_changes(self) -> bool:
        return bool(self._touched or self._changes)

    def find(self, key: str) -> KeyState | None:
        """The key's state, if it has one. Changes to it count only after `keep`."""
        state = self._touched.get(key) or self._recent.get(key)
        if state is None and (state := self.get(KEY + key.encode(), KeyState)) and state.parts:
            state.detector.learned = b"".join(map(self._chunk, _part_names(key, state)))
        return state

    def keep(self, key: str, state: KeyState, is_new: bool = False) -> None:
        """Write this state, as it then stands, with the next checkpoint."""
        self._touched[key] = state
        self.key_growth += is_new

    def forget(self, key: str) -> None:
        for name in _part_names(key, self.find(key)):
            self.delete(name)
        self._touched.pop(key, None)
        self._recent.pop(key, None)
        self.delete(KEY + key.encode())
        self.key_growth -= 1

    def get(self, name: bytes, as_type: type[T]) -> T | None:
        data = self._changes[name] if name in self._changes else self.store.get(name)
        return None if data is None else decode_value(name, data, as_type)

    def put(self, name: bytes, value: Any) -> None:
        self._changes[name] = encode_value(value)

    def delete(self, name: bytes) -> None:
        self._changes[name] = None

    def pop_chunk(self, name: bytes) -> bytes:
        """Remove and return bytes that a key's state refers to."""
        chunk = self._chunk(name)
        self.delete(name)
        return chunk

    def take_changes(self, cache_bytes: int) -> Changes:
        """The changes since the last call. The cache is cut to about `cache_bytes`."""
        changes, recent, size = self._changes, self._recent, 0
        for key, state in self._touched.items():
            stored = state
            if state.parts or len(state.detector.learned) > _PART_BYTES:
                stored = self._store_parts(key, state)
                size += len(state.detector.learned)
            changes[KEY + key.encode()] = encoded = encode_value(stored)
            size += len(encoded) + len(key)
            recent[key] = state
            recent.move_to_end(key)
        if self._touched:
            # Weighted by the share of the cache just seen, so one large key cannot empty it.
            share = len(self._touched) / len(recent)
            self._usual_size += share * (size / len(self._touched) - self._usual_size)
        for _ in range(len(recent) - int(cache_bytes / (self._usual_size + _CACHE_OVERHEAD))):
            recent.popitem(last=False)
        self._touched, self._changes = {}, {}
        return changes

    def _chunk(self, name: bytes) -> bytes:
        if (chunk := self.get(name, bytes)) is None:
            raise StateError(f"the state entry {name!r} is missing, though its key refers to it")
        return chunk

    def _store_parts(self, key: str, state: KeyState) -> KeyState:
        """Write the detector's state in parts if it is large. Returns what is left to store."""
        for name in _part_names(key, state):
            self.delete(name)
        learned, state.parts = state.detector.learned, None
        if len(learned) <= _PART_BYTES:
            return state
        starts = range(0, len(learned), _PART_BYTES)
        state.parts = PartsBlock(len(starts))
        for name, start in zip(_part_names(key, state), starts, strict=True):
            self.put(name, learned[start : start + _PART_BYTES])
        return replace(state, detector=replace(state.detector, learned=b""))


def _part_names(key: str, state: KeyState | None) -> list[bytes]:
    count = state.parts.count if state and state.parts else 0
    return [PART + key.encode() + number.to_bytes(4) for number in range(count)]
