"""Putting single points into each key's event-time windows.

Each key has its own clock, so one key's faulty times or backlog cannot harm another's. A window
closes when that clock passes its end by the grace period. While a key is quiet its clock runs on
with the wall clock, which is how silence closes windows.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import repeat
from operator import attrgetter

import numpy as np

from rfsstream.detectors.contract import Kind
from rfsstream.errors import InputError
from rfsstream.pipeline.batch import as_refusal
from rfsstream.pipeline.decoding.fields import missing_field
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.decoding.validation import check_id, check_key, check_shape, check_time
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.limits import (
    EARLIEST_TIME,
    LATEST_TIME,
    MAX_EMPTY_WINDOWS,
    MAX_ID_LENGTH,
    MAX_POINTS,
)
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.restarts import basis_of, restart, unscored, why_outdated
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.model import (
    ArrivalBlock,
    DetectorBlock,
    KeyState,
    OpenWindow,
    WindowingBlock,
)
from rfsstream.pipeline.timegrid import HOUR, TimeGrid, parse_zone
from rfsstream.pipeline.windows.buffers import Buffers, first_open
from rfsstream.pipeline.windows.clock import DIRECT, Clock
from rfsstream.pipeline.windows.events import (
    aggregation_of,
    counts_event,
    empty_events,
    empty_windows,
    starts_late,
    window_event,
)

# A step closes about this many windows at most, and leaves the rest for the next.
WINDOWS_PER_STEP = 10_000
_ROUNDING_SECONDS = 1e-3  # more than a window's start and its number can disagree by
_REPEATED = "this repeats the point just seen, which was counted"


@cache
def _grid_of(window: str, timezone: str) -> TimeGrid:
    return TimeGrid(window, parse_zone(timezone))


class Windower:
    """Keeps open windows in their keys' state, and gives an event for each that closes."""

    def __init__(self, rules: Rules, cache: StateCache) -> None:
        self._rules, self._cache = rules, cache
        self._grid_settings = (str(rules.settings.window), rules.settings.timezone)
        counts, features = rules.settings.counts, rules.settings.features
        self._aggregation = aggregation_of(rules.settings)
        self._dimension = len(counts or features) or 1
        self._features = basis_of(rules, rules.default, self._dimension)[0]
        self.clock = Clock(rules.grace, rules.frames)
        self._buffers = Buffers(cache, int(rules.grace / rules.grid.width) if rules.grid else 0)

    def add_all(
        self,
        points: Sequence[Point],
        sources: Sequence[int],
        now: float,
        closed: list[Event],
        outcome: Outcome,
    ) -> tuple[int, dict[str, KeyState]]:
        """Put points in their windows, until enough windows are `closed` for one step.

        Returns how many were taken or refused, and the keys that took any.
        """
        heard: dict[str, KeyState] = {}
        if not points:
            return 0, heard
        grid, rules, taken = _grid_of(*self._grid_settings), self._rules, 0
        latest = LATEST_TIME - 1 if rules.frames else now + rules.max_ahead
        times = np.fromiter(map(attrgetter("time"), points), np.float64, len(points))
        are_usual = (times > EARLIEST_TIME) & (times <= latest)
        if any(map(attrgetter("id"), points)):
            are_usual &= [len(point.id or "") <= MAX_ID_LENGTH for point in points]
        times[~are_usual] = now
        indices = grid.indices(times).tolist() if grid.even else map(grid.index, times.tolist())
        append, note, grace = self._buffers.append, self.clock.note, rules.grace
        rows = zip(points, sources or repeat(DIRECT), are_usual.tolist(), indices)  # noqa: B905
        for taken, (point, source, is_usual, index) in enumerate(rows, 1):  # noqa: B007
            key, time = point.key, point.time
            try:
                # Once a key has taken a point, only a point's own time or id can be at fault.
                if not is_usual or (state := heard.get(key)) is None:
                    state, index = self._open(point, now, outcome), grid.index(time)
                block = state.windowing
                assert block is not None
                if point.id is not None and block.last_point == (point.id, time):
                    raise InputError(_REPEATED, "duplicate")
                if source != DIRECT and block.unsettled is None:
                    block.unsettled = []
                if index < block.next_window:
                    self._admit_or_refuse(state, block, time, now, source, outcome)
                append(block, index, point)
            except InputError as error:
                point.refusal = as_refusal(error)
                continue
            note(block, time, now, source)
            block.last_point = None if point.id is None else (point.id, time)
            block.late_run, heard[key] = 0, state
            if point.lacks:  # it counts only if its window gets no complete point
                point.refusal = missing_field(point.lacks)
            if block.event_time - grace > grid.start(block.next_window + 1) - _ROUNDING_SECONDS:
                if (stop := grid.index(block.event_time - grace)) > block.next_window:
                    closed += self._close_before(key, block, stop)
                if len(closed) >= WINDOWS_PER_STEP:
                    break
        return taken, heard

    def deadline(self, block: WindowingBlock) -> float:
        """When, on the wall clock, a window may next close if no point comes."""
        grid, due, last = _grid_of(*block.grid), self.clock.due(block), block.last_with_points
        is_asleep = last is None or block.next_window > last + MAX_EMPTY_WINDOWS
        first = max(block.next_window, first_open(block)) if is_asleep else block.next_window
        if block.unsettled or first == math.inf:
            return due
        wait = grid.start(int(first) + 1) + self._rules.grace - block.event_time
        return due if grid.frames and wait > 0 else min(due, block.event_time_seen + wait)

    def close_due(self, key: str, state: KeyState, until: float, outcome: Outcome) -> list[Event]:
        """Close the windows that the watermark `until` has ended."""
        if state.windowing is None or self.deadline(state.windowing) > until:
            return []
        self._restart_if_changed(key, state, until, outcome)
        if (block := state.windowing) is None:
            return []
        stop = _grid_of(*block.grid).index(self.clock.catch_up(block, until) - self._rules.grace)
        return self._close_before(key, block, stop)

    def close_all(self, key: str, state: KeyState) -> list[Event]:
        """Close the key's open windows, complete or not, and stop windowing it."""
        block, state.windowing, events = state.windowing, None, []
        while block and (indices := self._buffers.earliest(key, block, math.inf)):
            events += [self._close(key, block, index) for index in indices]
        return events

    def cut_short(self, key: str, state: KeyState, why: str, outcome: Outcome) -> None:
        """Publish the key's open windows as partial, and stop windowing it."""
        if state.windowing:
            policy, frames = self._rules.policy_for(key), _grid_of(*state.windowing.grid).frames
            outcome.scores += [unscored(e, policy, frames, why) for e in self.close_all(key, state)]

    def _open(self, point: Point, now: float, outcome: Outcome) -> KeyState:
        """The state of the point's key, with a windowing block."""
        state = self._validate(point, now, outcome)
        if state.windowing is None:
            start = self.clock.first_time(point.time, now)
            first = _grid_of(*self._grid_settings).index(start - self._rules.grace)
            block = WindowingBlock(self._grid_settings, len(point.values) // 8, start, now, first)
            block.features, block.aggregation = self._features, self._aggregation
            block.since, state.windowing = start, block
        return state

    def _validate(self, point: Point, now: float, outcome: Outcome) -> KeyState:
        key, rules, dimension = point.key, self._rules, len(point.values) // 8
        check_key(key)
        check_id(point.id or "")
        policy, found = rules.policy_for(key), self._cache.find(key)
        block = found.windowing if found else None
        if point.lacks and not block:  # it would show that points still come, but none has yet
            raise missing_field(point.lacks)
        # Only what is learned under today's settings has a say in the shape.
        is_bound = found and not block and not why_outdated(rules, policy, found, dimension)
        kind: Kind = "points" if self._aggregation == "points" else "counts"
        check_shape(policy, found if is_bound else None, kind, dimension)
        latest = max(block.event_time, now, *_last_ahead(block)) if block else now
        check_time(point.time, latest + rules.max_ahead, rules.frames)
        state = found or KeyState(DetectorBlock(policy.fingerprint))
        self._cache.keep(key, state, is_new=found is None)
        self._restart_if_changed(key, state, now, outcome)
        return state

    def _admit_or_refuse(
        self,
        state: KeyState,
        block: WindowingBlock,
        time: float,
        now: float,
        source: int,
        outcome: Outcome,
    ) -> None:
        """For a point from before the open windows: either it is wrong, or the clock is."""
        grid = _grid_of(*block.grid)
        if self.clock.should_go_back(block, time, now, source):
            if block.last_with_points is not None:
                block.last_with_points, state.arrival = None, ArrivalBlock()
            block.event_time, block.event_time_seen, block.since = time, now, time
            block.next_window = grid.index(time - self._rules.grace)
            return
        closed_at = grid.start(block.next_window) + self._rules.grace
        outcome.lateness.append(
            needed := _grace_for(time, max(closed_at, self.clock.time(block, now)))
        )
        if time >= block.event_time:  # its producer lags, and later ones should get in
            self.clock.note(block, time, now, source)
        raise InputError(
            f"the window from {grid.name(grid.index(time))} has closed; "
            f"send sooner, or raise grace to {needed}{'' if grid.frames else 's'}",
            "late",
        )

    def _restart_if_changed(self, key: str, state: KeyState, now: float, outcome: Outcome) -> None:
        """Windows that were open under other settings are incomplete, so none is scored."""
        block = state.windowing
        today = self._grid_settings, self._features, self._aggregation
        if block is None or (block.grid, block.features, block.aggregation) == today:
            return
        rules, old = self._rules, _grid_of(*block.grid)
        if not rules.grid or (old.width, old.frames) != (rules.grid.width, rules.grid.frames):
            why = "window was changed"
        elif old.zone != rules.grid.zone:
            why = "timezone was changed"
        elif (block.dimension, block.aggregation) != (
            self._dimension,
            self._aggregation,
        ) or block.features not in (0, self._features):
            why = "features were changed"
        else:  # spelt another way, or stored by a release that did not name the features
            block.grid, block.features = self._grid_settings, self._features
            return
        self.cut_short(key, state, why, outcome)
        state.arrival = ArrivalBlock()
        restart(key, state, rules.policy_for(key), now, why, outcome)

    def _close_before(self, key: str, block: WindowingBlock, stop: int) -> list[Event]:
        grid, points = _grid_of(*block.grid), 0
        events: list[Event] = []
        while indices := self._buffers.earliest(key, block, stop):
            for index in indices:
                events += _empties(grid, key, block, index)
                points += (size := block.open[index].points)
                events.append(self._close(key, block, index))
                # A key's first time may be from a clock that was not yet set. No gap follows that.
                is_first = block.last_with_points is None and size == 1
                if not (is_first and index + MAX_EMPTY_WINDOWS < first_open(block) < math.inf):
                    block.last_with_points = index
                block.next_window = index + 1
            if len(events) >= WINDOWS_PER_STEP or points >= MAX_POINTS:
                return events
        events += _empties(grid, key, block, stop)
        block.next_window = max(block.next_window, stop)
        return events

    def _close(self, key: str, block: WindowingBlock, index: int) -> Event:
        window, points = self._buffers.pop(key, block, index)
        grid = _grid_of(*block.grid)
        if block.aggregation == "points":
            event = window_event(grid, key, index, points, window.label)
        else:
            event = counts_event(grid, key, index, points[0], window.label)
        if block.last_with_points is None:
            event.partial = _is_partial(grid, block, index, window, event)
        return event


def _is_partial(
    grid: TimeGrid, block: WindowingBlock, index: int, window: OpenWindow, event: Event
) -> bool:
    """Whether a key's points began in the middle of its first window, judging by its second."""
    following = block.open.get(index + 1)
    if window.earliest is None or following is None or following.earliest is None:
        return False
    leads = window.earliest - grid.start(index), following.earliest - grid.start(index + 1)
    # A row of counts for a whole hour or day stands for as many points.
    is_regular = block.aggregation == "sums" and not leads[0] % (1 if grid.frames else HOUR)
    return starts_late(grid, *leads, float(event.array.sum()) if is_regular else window.points)


def _grace_for(time: float, clock: float) -> int:
    """A grace that admits a point this far behind the clock, wherever it lies in its window."""
    return math.floor(clock - time) + 1


def _last_ahead(block: WindowingBlock) -> tuple[float, ...]:
    """So that a steady stream may run on into the future, past `max_ahead`."""
    return block.ahead[-1][:1] if block.ahead else ()


def _empties(grid: TimeGrid, key: str, block: WindowingBlock, stop: int) -> list[Event]:
    if block.last_with_points is None or stop <= block.next_window:
        return []
    due = empty_windows(block.last_with_points, stop)
    indices = range(max(due.start, block.next_window), due.stop)
    return empty_events(grid, key, indices, block.aggregation)
