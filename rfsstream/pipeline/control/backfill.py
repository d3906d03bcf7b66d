"""A backfill: storing history as it comes, and teaching it to its keys once all has."""

from collections.abc import Sequence
from typing import Any

from rfsstream.detectors.contract import Kind
from rfsstream.errors import InputError
from rfsstream.pipeline.batch import FRESH, HISTORY, EventBatch, as_refusal
from rfsstream.pipeline.control.commands import Backfill, KeyProgress, Receipt, new_id
from rfsstream.pipeline.control.spool import Piece, Spool
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.decoding.fields import missing_field
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.decoding.validation import check_key, check_shape, check_time, validate
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.limits import MAX_POINTS
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.restarts import why_outdated
from rfsstream.pipeline.scoring.scorer import is_warming_up
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.entries import BACKFILL
from rfsstream.pipeline.state.model import HistoryBlock
from rfsstream.pipeline.timegrid import DAY, TimeGrid
from rfsstream.pipeline.windows.events import (
    aggregation_of,
    counts_event,
    empty_events,
    empty_windows,
    starts_late,
    window_event,
)

_MOST_WINDOWS = 5000  # in one step
_MOST_BYTES = 8 * MAX_POINTS
_ABANDONED_SECONDS = 7 * DAY
_SPANS_KEPT = 32


def store_events(spool: Spool, rules: Rules, batch: EventBatch[Any], now: float) -> None:
    """Bad ones get a refusal in the batch. Each origin is a record, with an offset."""
    validate(batch)
    for row, record in enumerate(batch.origins):
        if batch.refusals[row] is None:
            event = batch.event(row)
            try:
                _check(rules, event.key, event.time or 0.0, event.kind, event.dimension, now)
                spool.add_event(event, record.offset)
            except InputError as error:
                batch.refusals[row] = as_refusal(error)


def store_points(
    spool: Spool, rules: Rules, points: Sequence[tuple[Point, int]], now: float
) -> None:
    """Each comes with its record's offset. Bad ones get a refusal."""
    kind: Kind = "points" if aggregation_of(rules.settings) == "points" else "counts"
    windows: dict[tuple[str, float], tuple[int, list[Point]]] = {}
    for point, offset in points:
        assert rules.grid  # or it could not have been decoded
        try:
            _check(rules, point.key, point.time, kind, len(point.values) // 8, now)
        except InputError as error:
            point.refusal = as_refusal(error)
            continue
        if point.lacks:  # it counts only if its window gets no complete point
            point.refusal = missing_field(point.lacks)
        start = rules.grid.start(rules.grid.index(point.time))
        windows.setdefault((point.key, start), (offset, []))[1].append(point)
    for (key, start), (offset, own) in windows.items():
        values = b"".join(point.values for point in own)
        event = Event(key, "", start, kind, len(own[0].values) // 8, values)
        spool.add_points(event, own, _windowing(rules), offset)


def teach_some(
    pipeline: Pipeline, command: Backfill, size: int, receipt: Receipt, outcome: Outcome
) -> None:
    """Take about `size` windows out of the spool, and let their keys learn from them."""
    cache, size = pipeline.cache, min(size, _MOST_WINDOWS)
    spool, values = Spool(cache, command.id), 0
    events: list[Event] = []
    keys = {receipt.current.key: receipt.current} if receipt.current else {}
    windows, read, began_at = spool.read(receipt.cursor), 0, receipt.cursor
    following = next(windows, None)
    while (stored := following) and max(read, len(events)) < size and values < _MOST_BYTES:
        piece, following = spool.pop(stored), next(windows, None)
        read, values = read + len(stored.names), values + len(piece.event.values)
        receipt.cursor = stored.names[-1] + b"\0"
        if command.discard:
            continue
        if piece.windowing not in (None, _windowing(pipeline.rules)):
            why = InputError("the settings changed during the backfill; send it again", "late")
            outcome.refused.append((Event(stored.key, "", piece.event.time, "points", 0, b""), why))
            receipt.refused += 1
            continue
        is_last = following is None or following.key != stored.key
        progress = keys.setdefault(stored.key, KeyProgress(stored.key))
        if piece.event.id and piece.event.id == progress.previous_id:
            receipt.skipped += 1
            continue
        own = _events(pipeline.rules, piece, progress.previous, is_last)
        if progress.previous is None:
            _make_way(pipeline, spool, own[0])
        progress.previous, progress.previous_id = piece.event.time, piece.event.id
        events += own
    _teach(pipeline, events, keys, command.time, receipt, outcome)
    receipt.current = keys.pop(following.key, None) if following else None
    for progress in keys.values():
        _note_history(cache, progress)
    if receipt.cursor == began_at:  # a step of its own, so that any fits are done too
        receipt.done = not _drop_abandoned(cache, command.time, size)


def _check(rules: Rules, key: str, time: float, kind: Kind, dimension: int, now: float) -> None:
    check_key(key)
    check_time(time, now + rules.max_ahead, rules.frames)
    check_shape(rules.policy_for(key), None, kind, dimension)


def _windowing(rules: Rules) -> str:
    settings = rules.settings
    return repr((settings.window, settings.timezone, settings.features, settings.counts))


def _events(rules: Rules, piece: Piece, previous: float | None, is_last: bool) -> list[Event]:
    """The piece as an event, after any empty windows that come before it."""
    given, grid = piece.event, rules.grid
    if piece.windowing is None or grid is None:
        return [given]
    key, index = given.key, grid.index(piece.earliest)
    if given.kind == "points":
        event = window_event(grid, key, index, given.array)
    else:
        event = counts_event(grid, key, index, given.array.sum(axis=0))
    event.partial = _is_cut(grid, index, piece, previous is None, is_last)
    gap = range(0) if previous is None else empty_windows(grid.index(previous), index)
    return [*empty_events(grid, key, gap, aggregation_of(rules.settings)), event]


def _is_cut(grid: TimeGrid, index: int, piece: Piece, is_first: bool, is_last: bool) -> bool:
    """Whether the history begins or ends within this window. One point cannot show that."""
    margins = [piece.earliest - grid.start(index)] * is_first
    margins += [grid.start(index + 1) - piece.latest] * is_last
    return piece.points > 1 and any(starts_late(grid, gap, 0.0, piece.points) for gap in margins)


def _make_way(pipeline: Pipeline, spool: Spool, first: Event) -> None:
    """A key that is still warming up starts again from a history that is older and no shorter.

    A seasonal key counts its warm-up from its first window, so earlier ones would not end it.
    """
    key, start, rules = first.key, first.time or 0.0, pipeline.rules
    state, policy = pipeline.cache.find(key), rules.policy_for(key)
    if state is None or not state.detector.learned:
        return
    pipeline.cache.keep(key, state)
    if why_outdated(rules, policy, state, first.dimension):
        state.history = None  # it is about to restart
        return
    known = [state.arrival.since, state.arrival.latest_time]
    known += [time for span in state.history.spans for time in span] if state.history else []
    times = [time for time in known if time is not None]
    if (
        times
        and start < max(times)
        and spool.reaches(key, start + max(times) - min(times))
        and is_warming_up(rules, state, first)
    ):
        state.detector.learned, state.detector.overview, state.history = b"", None, None


def _teach(
    pipeline: Pipeline,
    events: list[Event],
    keys: dict[str, KeyProgress],
    now: float,
    receipt: Receipt,
    outcome: Outcome,
) -> None:
    spans = {
        key: state.history.spans
        for key in keys
        if (state := pipeline.cache.find(key)) and state.history
    }
    batch = EventBatch.of(events)
    pipeline.mutes.mark(batch)
    batch = batch.take(
        [
            row
            for row, event in enumerate(events)
            if batch.arrivals[row] == FRESH
            and not any(
                first <= (event.time or 0.0) <= last for first, last in spans.get(event.key, ())
            )
        ]
    )
    receipt.skipped += len(events) - len(batch)
    batch.arrivals = [HISTORY] * len(batch)
    outcome.extend(pipeline.teach(batch, now))
    for event, refusal in zip(batch.origins, batch.refusals, strict=True):
        if refusal is None:
            progress, time = keys[event.key], event.time or 0.0
            progress.taught = (progress.taught[0] if progress.taught else time, time)
            receipt.changed += 1
        else:
            receipt.refused += 1


def _note_history(cache: StateCache, progress: KeyProgress) -> None:
    """Remember what the key was taught, so that it does not learn it twice."""
    if progress.taught is None or (state := cache.find(progress.key)) is None:
        return
    cache.keep(progress.key, state)
    earlier = state.history.spans if state.history else []
    state.history = HistoryBlock([*earlier, progress.taught][-_SPANS_KEPT:])
    if state.arrival.latest_id is None and state.windowing is None:  # it has never been live
        first, last = progress.taught
        state.arrival.since = min(first, state.history.spans[0][0])
        state.arrival.latest_time = max(last, state.arrival.latest_time or last)


def _drop_abandoned(cache: StateCache, now: float, size: int) -> bool:
    """Delete some of the history whose command never came. True if there was any."""
    names = cache.store.names(
        BACKFILL, BACKFILL + bytes.fromhex(new_id(now - _ABANDONED_SECONDS)), size
    )
    for name in names:
        cache.delete(name)
    return bool(names)
