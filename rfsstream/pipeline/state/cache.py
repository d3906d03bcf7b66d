"""A partition's state between checkpoints: a cache over a store, and the changes not yet in it."""

from collections import OrderedDict
from typing import Any, Protocol, TypeVar

from rfsstream.pipeline.state.entries import KEY, decode_value, encode_value
from rfsstream.pipeline.state.model import KeyState
from rfsstream.pipeline.state.storing import Changes as Changes
from rfsstream.pipeline.state.storing import delete_parts, read_state, required, write_state

T = TypeVar("T")

_CACHE_OVERHEAD = 900  # bytes that Python spends on a cached key, beside its encoded state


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
        return self._touched.get(key) or self._recent.get(key) or read_state(key, self._read)

    def keep(self, key: str, state: KeyState, is_new: bool = False) -> None:
        """Write this state, as it then stands, with the next checkpoint."""
        self._touched[key] = state
        self.key_growth += is_new

    def forget(self, key: str) -> None:
        if state := self.find(key):
            delete_parts(key, state, self._changes)
        self._touched.pop(key, None)
        self._recent.pop(key, None)
        self.delete(KEY + key.encode())
        self.key_growth -= 1

    def get(self, name: bytes, as_type: type[T]) -> T | None:
        data = self._read(name)
        return None if data is None else decode_value(name, data, as_type)

    def put(self, name: bytes, value: Any) -> None:
        self._changes[name] = encode_value(value)

    def delete(self, name: bytes) -> None:
        self._changes[name] = None

    def pop_chunk(self, name: bytes) -> bytes:
        """Remove and return bytes that a key's state refers to."""
        chunk = decode_value(name, required(name, self._read), bytes)
        self.delete(name)
        return chunk

    def take_changes(self, cache_bytes: int) -> Changes:
        """The changes since the last call. The cache is cut to about `cache_bytes`."""
        changes, recent, size = self._changes, self._recent, 0
        for key, state in self._touched.items():
            size += write_state(key, state, changes)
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

    def _read(self, name: bytes) -> bytes | None:
        return self._changes[name] if name in self._changes else self.store.get(name)
