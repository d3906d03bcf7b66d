"""A line about each key, from the changelog."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from msgspec import Struct

from rfsstream.config import Config
from rfsstream.detectors.contract import Detector, Kind, Overview
from rfsstream.errors import StateError
from rfsstream.kafka.client import connect
from rfsstream.pipeline.settings.rules import Recipe
from rfsstream.pipeline.state.entries import KEY, META, PART, decode_value
from rfsstream.pipeline.state.model import NO_FINGERPRINT, KeyState
from rfsstream.worker.changelog import Changelog, Entries, key_in
from rfsstream.worker.copied import COPY, CopyRecord, check_whole
from rfsstream.worker.progress import PROGRESS, PartitionProgress, recipe_name

_PARTS_AT_ONCE = 512  # of large detector states, at 384 KiB each


class KeySummary(Struct, gc=False):
    """Small, since there may be millions. Times are in seconds, or are frame numbers."""

    key: str
    partition: int
    last_seen: float
    latest_event: float | None
    incident: str | None
    cause: str | None
    detector: str | None = None  # until the key's first window closes, it has none
    warming_up: bool = True
    windows: int | None = 0
    expected_count: float | None = None


@dataclass(repr=False)  # asyncio.run would format the whole of it
class KeyListing:
    keys: list[KeySummary] = field(default_factory=list)  # in order
    frames: bool = False  # whether events' times are frame numbers
    unreadable: list[StateError] = field(default_factory=list)


class _Deferred(Struct):
    """The key needs other entries first: its detector's recipe, or so many parts."""

    parts: int = 0


_Result = KeySummary | StateError | _Deferred


async def list_keys(config: Config, matches: Callable[[str], object]) -> KeyListing:
    listing, summariser = KeyListing(), _Summariser()
    async with connect(config) as client:
        changelog = await Changelog.open(client, config)
        for number in range(changelog.partitions):
            for name, result in (await summariser.read(changelog, number, matches)).items():
                if isinstance(result, KeySummary):
                    listing.keys.append(result)
                elif isinstance(result, StateError):
                    listing.unreadable.append(result)
                else:
                    problem = f"the changelog does not say which detector {key_in(name)!r} has"
                    listing.unreadable.append(StateError(problem))
    listing.keys.sort(key=attrgetter("key"))
    listing.frames = summariser.frames
    return listing


class _Summariser:
    """Errors are results here, not raised: a later record may replace the entry that had one."""

    def __init__(self) -> None:
        self.frames, self._number = False, 0
        self._copy: CopyRecord | None = None
        self._recipes: Entries = {}  # as stored
        self._detectors: dict[int, Detector[Any]] = {}

    async def read(
        self, changelog: Changelog, number: int, matches: Callable[[str], object]
    ) -> dict[bytes, _Result]:
        def wanted(name: bytes) -> object:
            return matches(key_in(name)) if name.startswith(KEY) else name.startswith(META)

        self._number = number
        results = await changelog.summaries(number, wanted, self._summarise_entries)
        check_whole(self._copy)
        deferred = {name: r.parts for name, r in results.items() if isinstance(r, _Deferred)}
        # Compaction puts a recipe that was written again after the keys that need it.
        if early := {name for name, parts in deferred.items() if not parts}:
            again = await changelog.summaries(number, early.__contains__, self._summarise_entries)
            results = {name: r for name, r in results.items() if name not in early} | again
        for group in _groups({name: parts for name, parts in deferred.items() if parts}):
            for name in group:
                del results[name]
            results |= await self._read_large(changelog, group)
        return results

    async def _read_large(self, changelog: Changelog, names: set[bytes]) -> dict[bytes, _Result]:
        parts = {PART + name[len(KEY) :] for name in names}
        cache = await changelog.cache(self._number, lambda n: n in names or n[:-4] in parts)
        results: dict[bytes, _Result] = {}
        for name in names:
            try:
                if state := cache.find(key_in(name)):
                    results |= self._summarise_states({name: state})
            except StateError as error:
                results[name] = error.with_traceback(None)
        return results

    def _summarise_entries(self, entries: Entries) -> list[_Result | None]:
        results: dict[bytes, _Result] = {}
        states: dict[bytes, KeyState] = {}
        for name, value in entries.items():
            try:
                if name.startswith(META):
                    self._note(name, value)
                elif (state := decode_value(name, value, KeyState)).parts:
                    results[name] = _Deferred(state.parts.count)
                else:
                    states[name] = state
            except StateError as error:
                results[name] = StateError(str(error))  # its traceback would hold the batch
        results |= self._summarise_states(states)
        return [results.get(name) for name in entries]

    def _note(self, name: bytes, value: bytes) -> None:
        if name == PROGRESS:
            self.frames |= decode_value(name, value, PartitionProgress).frames
        elif name == COPY:
            self._copy = decode_value(name, value, CopyRecord)
        elif name.startswith(META + b"recipe:") and self._recipes.get(name) != value:
            self._recipes[name] = value
            self._detectors.clear()

    def _detector(self, fingerprint: int) -> Detector[Any] | None:
        name = recipe_name(fingerprint)
        if fingerprint not in self._detectors and name in self._recipes:
            self._detectors[fingerprint] = decode_value(name, self._recipes[name], Recipe).build()
        return self._detectors.get(fingerprint)

    def _summarise_states(self, states: dict[bytes, KeyState]) -> dict[bytes, _Result]:
        alike: dict[tuple[int, Kind, int], list[bytes]] = defaultdict(list)
        for name, state in states.items():
            block = state.detector
            alike[block.fingerprint, block.kind or "points", block.dimension].append(name)
        results: dict[bytes, _Result] = {}
        for (fingerprint, kind, dimension), names in alike.items():
            if detector := self._detector(fingerprint):
                blocks = [states[name].detector for name in names]
                learned = [block.learned for block in blocks if not block.overview]
                computed = iter(_overviews(detector, learned, kind, dimension))
                for name, block in zip(names, blocks, strict=True):
                    overview = block.overview or next(computed)
                    if isinstance(overview, StateError):
                        results[name] = StateError(f"the key {key_in(name)!r}: {overview}")
                        continue
                    results[name] = summary = self._summary(name, states[name])
                    summary.detector, summary.warming_up = detector.name, overview.warming_up
                    summary.windows = overview.windows
                    summary.expected_count = overview.expected_count
            elif fingerprint == NO_FINGERPRINT:
                results |= {name: self._summary(name, states[name]) for name in names}
            else:
                results |= dict.fromkeys(names, _Deferred())
        return results

    def _summary(self, name: bytes, state: KeyState) -> KeySummary:
        incident, times = state.incident, (state.timers.last_seen, state.arrival.latest_time)
        cause = incident.cause and sys.intern(incident.cause)
        return KeySummary(key_in(name), self._number, *times, incident.id, cause)


def _overviews(
    detector: Detector[Any], states: list[bytes], kind: Kind, dimension: int
) -> list[Overview | StateError]:
    try:
        return list(detector.overview(states, kind, dimension))
    except StateError as error:
        if len(states) == 1:
            return [error]
    return [each for state in states for each in _overviews(detector, [state], kind, dimension)]


def _groups(parts: dict[bytes, int]) -> Iterator[set[bytes]]:
    """The names, so many at a time as fit in memory."""
    group: set[bytes] = set()
    size = 0
    for name, count in parts.items():
        if group and size + count > _PARTS_AT_ONCE:
            yield group
            group, size = set(), 0
        group.add(name)
        size += count
    if group:
        yield group
