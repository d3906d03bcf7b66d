"""A partition's state between checkpoints: a cache over a store, and the changes not yet in it."""

from collections import OrderedDict
from collections.abc import Iterable
from random import Random
from typing import Any, Protocol, TypeVar

from rfsstream.errors import StateError
from rfsstream.pipeline.state.entries import KEY, Changes, decode_value, encode_value
from rfsstream.pipeline.state.model import KeyState
from rfsstream.pipeline.state.storing import delete_parts, entry_names, read_state, write_state

T = TypeVar("T")

_PREFETCHED_KEYS = 20_000
_ADMITTED = 0.1
_CACHE_OVERHEAD = 900  # bytes that Python spends on a cached key, beside its encoded state


class Store(Protocol):
    """The entries as of the last checkpoint."""

    def get(self, name: bytes) -> bytes | None: ...

    def get_many(self, names: list[bytes]) -> list[bytes | None]:
        return list(map(self.get, names))

    def names(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        """The first names from `start` up to but not including `stop`, in order."""


class MemoryStore(Store):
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
        self.taken_bytes = 0  # of the keys in the last changes, whole and not as patches
        self._touched: dict[str, KeyState] = {}
        self._recent: OrderedDict[str, KeyState] = OrderedDict()
        self._changes: Changes = {}
        self._prefetched: dict[bytes, bytes | None] = {}
        self._usual_size, self._random = 0.0, Random(0)

    @property
    def has_changes(self) -> bool:
        return bool(self._touched or self._changes)

    def find(self, key: str) -> KeyState | None:
        """The key's state, if it has one. Changes to it count only after `keep`."""
        return self._touched.get(key) or self._recent.get(key) or read_state(key, self._read)

    def prefetch(self, keys: Iterable[str]) -> None:
        """Read these keys' entries in one go, which is quicker than as each is asked for."""
        missing = [key for key in keys if key not in self._recent and key not in self._touched]
        names = entry_names(missing[:_PREFETCHED_KEYS])
        values = self.store.get_many(names) if names else []
        self._prefetched = dict(zip(names, values, strict=True))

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
        if (chunk := self.get(name, bytes)) is None:
            raise StateError(f"the state entry {name!r} is missing, though its key refers to it")
        self.delete(name)
        return chunk

    def take_changes(self, cache_bytes: int) -> Changes:
        """The changes since the last call. The cache is cut to about `cache_bytes`."""
        changes, recent, touched = self._changes, self._recent, self._touched
        size = self.taken_bytes = sum(write_state(*each, changes) for each in touched.items())
        if touched:
            # Weighted by the share of the cache just seen, so one large key cannot empty it.
            share = len(touched) / max(len(recent), len(touched))
            self._usual_size += share * (size / len(touched) - self._usual_size)
        room = int(cache_bytes / (self._usual_size + _CACHE_OVERHEAD))
        for key, state in touched.items():
            if key in recent or len(recent) < room or self._admits():
                recent[key] = state
                recent.move_to_end(key)
        for _ in range(len(recent) - room):
            recent.popitem(last=False)
        self._touched, self._changes, self._prefetched = {}, {}, {}
        return changes

    def _admits(self) -> bool:
        """A full cache takes few of the keys that it missed. A busy one is soon among them, while
        a fleet that is larger than the cache passes by without turning it over."""
        return self._random.random() < _ADMITTED

    def _read(self, name: bytes) -> bytes | None:
        if name in self._changes:
            return self._changes[name]
        return self._prefetched.pop(name) if name in self._prefetched else self.store.get(name)
