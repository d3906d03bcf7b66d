"""Wall-clock deadlines, kept as state entries in time order, so that idle keys cost no memory.

A key has at most one timer, set no later than its deadline. Records push the deadline back without
moving the timer: when it rings early, it is simply set again.
"""

import math

from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.entries import KEY, META, TIMER
from rfsstream.pipeline.state.model import KeyState

_SWEPT = META + b"timers"
_KEYS_PER_STEP = 2000


class Timers:
    """Sets and clears keys' timers, and finds those that are due."""

    def __init__(self, cache: StateCache, timing: str) -> None:
        """`timing` stands for the settings behind the deadlines. When it changes, every key is
        visited once, since even idle ones need a new timer."""
        self._cache, self._timing = cache, timing
        self._sweep_from = None if (cache.get(_SWEPT, str) or "") == timing else KEY
        # No timer sorts before this. Searching from here skips RocksDB's deleted entries.
        self._floor = TIMER

    def set(self, key: str, state: KeyState, deadline: float) -> None:
        if deadline == math.inf:
            return
        due = max(0, math.ceil(deadline * 1000))
        if state.timers.due is None or due < state.timers.due:
            self.clear(key, state)
            state.timers.due = due
            self._cache.put(name := _name(due, key), None)
            self._floor = min(self._floor, name)

    def clear(self, key: str, state: KeyState) -> None:
        if state.timers.due is not None:
            self._cache.delete(_name(state.timers.due, key))
            state.timers.due = None

    def next_due(self) -> float:
        """When the first timer in the store rings. During a sweep, that is at once."""
        if self._sweep_from is not None:
            return -math.inf
        names = self._cache.store.names(self._floor, TIMER + b"\xff", 1)
        return int.from_bytes(names[0][len(TIMER) :][:8]) / 1000 if names else math.inf

    def ringing(self, until: float) -> list[str]:
        """Some of the keys to look at by `until`. They ring again until they are cleared.

        This reads the store, so call it before anything else changes state in a checkpoint.
        """
        stop = _name(math.floor(until * 1000) + 1, "")
        names = self._cache.store.names(self._floor, stop, _KEYS_PER_STEP)
        self._floor = names[0] if names else max(self._floor, stop)
        keys = []
        for name in names:
            key = name[len(TIMER) + 8 :].decode()
            state = self._cache.find(key)
            if state and state.timers.due is not None and _name(state.timers.due, key) == name:
                keys.append(key)
            else:
                self._cache.delete(name)  # its key was removed by hand
        return keys

    def sweep(self) -> list[str]:
        """The next keys whose timers were set under other settings."""
        if self._sweep_from is None:
            return []
        names = self._cache.store.names(self._sweep_from, KEY + b"\xff", _KEYS_PER_STEP)
        self._sweep_from = names[-1] + b"\0" if len(names) == _KEYS_PER_STEP else None
        if self._sweep_from is None:
            self._cache.put(_SWEPT, self._timing)
        return [name[len(KEY) :].decode() for name in names]


def _name(due: int, key: str) -> bytes:
    return TIMER + due.to_bytes(8) + key.encode()
