"""Putting single points into each key's event-time windows.

Each key has its own event time: the latest among its points. A window closes when that passes its
end by the grace period, so one key's faulty clock or backlog cannot harm another's. While a key is
quiet its event time runs on with the wall clock, which is how silence closes windows.
"""

import math
from functools import cache

import numpy as np

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.decoding.validation import check_id, check_key, check_shape, check_time
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.limits import MAX_EMPTY_WINDOWS, MAX_POINTS
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.entries import POINTS
from rfsstream.pipeline.state.model import DetectorBlock, KeyState, OpenWindow, WindowingBlock
from rfsstream.pipeline.timegrid import TimeGrid, parse_zone
from rfsstream.pipeline.windows.events import empty_windows, window_event

_CHUNK_BYTES = 2048


@cache
def _grid_of(window: str, timezone: str) -> TimeGrid:
    return TimeGrid(window, parse_zone(timezone))


class Windower:
    """Keeps open windows in their keys' state, and gives an event for each that closes."""

    def __init__(self, rules: Rules, cache: StateCache) -> None:
        self._rules, self._cache = rules, cache
        self._grid_settings = (str(rules.settings.window), rules.settings.timezone)

    def add(self, point: Point, now: float, closed: list[Event]) -> KeyState:
        """Put the point in its window, and append the windows that it closes to `closed`."""
        key, rules, grid = point.key, self._rules, _grid_of(*self._grid_settings)
        state = self._validate(point, now)
        if state.windowing and self._is_outdated(state.windowing):
            closed += self.close_all(key, state)
        if state.windowing is None:
            first = grid.index(point.time - rules.grace)
            dimension = len(point.values) // 8
            state.windowing = WindowingBlock(self._grid_settings, dimension, point.time, now, first)
        windowing, index = state.windowing, grid.index(point.time)
        if point.id is not None and windowing.last_point == (point.id, point.time):
            raise InputError("this repeats the point just seen, which was counted", "duplicate")
        if point.time >= windowing.event_time:
            # Even a late point sets it: its producer lags, and later ones should get in.
            windowing.event_time, windowing.event_time_seen = point.time, now
        if index < windowing.next_window:
            raise InputError(
                f"the window from {grid.name(index)} has closed; send sooner, or raise grace",
                "late",
            )
        self._append(key, windowing, index, point)
        windowing.last_point = None if point.id is None else (point.id, point.time)
        if (stop := grid.index(windowing.event_time - rules.grace)) > windowing.next_window:
            closed += self._close_before(key, windowing, stop)
        return state

    def deadline(self, windowing: WindowingBlock) -> float:
        """When, on the wall clock, the next window closes if no point comes."""
        grid = _grid_of(*windowing.grid)
        last = windowing.last_with_points
        asleep = not windowing.open and (
            last is None or windowing.next_window > last + MAX_EMPTY_WINDOWS
        )
        if asleep or grid.frames:
            return math.inf
        closes = grid.start(windowing.next_window + 1) + self._rules.grace
        return windowing.event_time_seen + closes - windowing.event_time

    def close_due(self, key: str, state: KeyState, until: float) -> list[Event]:
        """Close the windows that silence up to the wall-clock time `until` has ended."""
        windowing = state.windowing
        if windowing is None or self.deadline(windowing) > until:
            return []
        if self._is_outdated(windowing):
            return self.close_all(key, state)
        event_time = windowing.event_time + until - windowing.event_time_seen
        stop = _grid_of(*windowing.grid).index(event_time - self._rules.grace)
        return self._close_before(key, windowing, stop)

    def close_all(self, key: str, state: KeyState) -> list[Event]:
        """Close the key's open windows, complete or not, and stop windowing it."""
        windowing, state.windowing = state.windowing, None
        if windowing is None or not windowing.open:
            return []
        return self._close_before(key, windowing, max(windowing.open) + 1)

    def _is_outdated(self, windowing: WindowingBlock) -> bool:
        features = self._rules.settings.features
        return windowing.grid != self._grid_settings or windowing.dimension != len(features)

    def _validate(self, point: Point, now: float) -> KeyState:
        check_key(point.key)
        check_id(point.id or "")
        policy, found = self._rules.policy_for(point.key), self._cache.find(point.key)
        check_shape(policy, found, "points", len(point.values) // 8)
        event_time = found.windowing.event_time if found and found.windowing else now
        check_time(point.time, max(event_time, now) + self._rules.max_ahead, self._rules.frames)
        state = found or KeyState(DetectorBlock(policy.fingerprint))
        self._cache.keep(point.key, state, is_new=found is None)
        return state

    def _append(self, key: str, windowing: WindowingBlock, index: int, point: Point) -> None:
        window = windowing.open.get(index) or windowing.open.setdefault(index, OpenWindow())
        if window.points >= MAX_POINTS:
            raise InputError(
                f"the window already has {MAX_POINTS:,} points; use a shorter one",
                "too_many_points",
            )
        window.points += 1
        window.tail += point.values
        if point.label and window.label != "anomalous":
            window.label = point.label
        if len(window.tail) >= _CHUNK_BYTES:
            self._cache.put(_chunk_name(key, index, window.chunks), window.tail)
            window.chunks, window.tail = window.chunks + 1, b""

    def _close_before(self, key: str, windowing: WindowingBlock, stop: int) -> list[Event]:
        if stop <= windowing.next_window:
            return []
        grid, events = _grid_of(*windowing.grid), []
        for index in sorted(index for index in windowing.open if index < stop):
            events += _empties(grid, key, windowing, index)
            window = windowing.open.pop(index)
            names = (_chunk_name(key, index, number) for number in range(window.chunks))
            values = np.frombuffer(b"".join([*map(self._cache.pop_chunk, names), window.tail]))
            points = values.reshape(-1, windowing.dimension)
            events.append(window_event(grid, key, index, points, window.label))
            windowing.last_with_points = index
        events += _empties(grid, key, windowing, stop)
        windowing.next_window = stop
        return events


def _empties(grid: TimeGrid, key: str, windowing: WindowingBlock, stop: int) -> list[Event]:
    if windowing.last_with_points is None:
        return []
    due = empty_windows(windowing.last_with_points, stop)
    indices = range(max(due.start, windowing.next_window), due.stop)
    # Clocks that jump forward can skip a window altogether.
    return [window_event(grid, key, index) for index in indices if grid.exposure(index) > 0]


def _chunk_name(key: str, index: int, number: int) -> bytes:
    return POINTS + key.encode() + index.to_bytes(8, signed=True) + number.to_bytes(4)
