"""The events that a table's rows make. Each comes with the share of the work that is done."""

import heapq
from collections.abc import Iterator

import numpy as np

from rfsstream.files.coverage import partial_windows
from rfsstream.files.rows import LABELS, Groups, Rows
from rfsstream.files.tally import Tally
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.limits import MAX_COUNT
from rfsstream.pipeline.timegrid import TimeGrid
from rfsstream.pipeline.windows.events import counts_event, empty_windows, starts_late, window_event
from rfsstream.pipeline.wording import counted
from rfsstream.stats.arrays import Bools, Ints

Made = Iterator[tuple[Event, float]]


def window_events(rows: Rows, grid: TimeGrid, tally: Tally) -> Made:
    """Each key's windows from its first to the table's last, by time and then by key.

    Rows with no values are counted.
    """
    windows = grid.indices(rows.times)
    groups, partial = Groups(rows, windows), partial_windows(grid, rows.times, windows)
    has_complete = groups.reduce(np.logical_or, rows.complete)
    stop = int(groups.windows.max()) + 1
    late_starts: set[int] = (
        set()
    )  # the groups that are keys' first windows, and began part of the way in

    def schedule(first: int, end: int) -> Iterator[tuple[int, str, int | None]]:
        if not has_complete[first:end].any():
            return
        key = rows.key_names[groups.codes[first]]
        first += int(has_complete[first:end].argmax())
        if first + 1 < end and _starts_late(rows, groups, grid, first):
            late_starts.add(first)
        for group in range(first, end):
            index = int(groups.windows[group])
            yield index, key, group
            following = int(groups.windows[group + 1]) if group + 1 < end else stop
            yield from ((empty, key, None) for empty in empty_windows(index, following))

    done = lacking = 0
    for index, key, group in heapq.merge(*(schedule(*run) for run in groups.by_key())):
        if group is None and grid.exposure(index) <= 0:
            continue  # the clocks jumped over this window
        size = 0 if group is None else int(groups.sizes[group])
        label = None if group is None else LABELS[groups.labels[group]]
        if not rows.values.shape[1]:
            event = counts_event(grid, key, index, [size], label)
        elif group is None:
            event = window_event(grid, key, index)
        else:
            event = window_event(grid, key, index, rows.values[groups.rows_of(group)], label)
        event.partial = group in late_starts or (index == stop - 1 and index in partial)
        done, lacking = done + size, lacking + bool(event.missing)
        yield event, done / len(rows)
    if lacking:
        tally.note(
            f"in {counted(lacking, 'window')} every row lacks a feature: "
            "those rows were used all the same, for their count and their other features"
        )


def _starts_late(rows: Rows, groups: Groups, grid: TimeGrid, group: int) -> bool:
    """By the worker's rule, since what a key first learns shapes all its later scores."""
    index = int(groups.windows[group])
    if groups.windows[group + 1] != index + 1:
        return False
    lead, usual_lead = (
        float(rows.times[groups.rows_of(group + step)].min()) - grid.start(index + step)
        for step in (0, 1)
    )
    return starts_late(grid, lead, usual_lead, int(groups.sizes[group]))


def count_events(rows: Rows, grid: TimeGrid | None, tally: Tally) -> Made:
    """The sums by key and window, in time order. With no grid, each time is a window."""
    windows, partial = np.arange(len(rows)), set()
    if np.isnan(rows.times).any():
        if grid and not grid.frames:
            tally.note("with no --time, each row is a window: none were summed")
        grid = None
    elif grid:
        windows = grid.indices(rows.times)
        partial = partial_windows(grid, rows.times, windows)
    else:
        windows = np.unique(rows.times, return_inverse=True)[1]
    values, groups = rows.values, Groups(rows, windows)
    valid = ((values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))).all(axis=1)
    sums = groups.reduce(np.add, np.where(valid[:, None], values, 0))
    used = groups.reduce(np.add, valid.astype(np.int64))
    firsts = groups.reduce(np.minimum, np.where(valid, np.arange(len(rows)), len(rows)))
    short = _short_of_rows(groups, used)
    _explain(groups, used, grid, tally)
    # A sum must not hide a count that is negative or not whole: it goes on alone, to be refused.
    for row in np.flatnonzero(~valid & rows.complete).tolist():
        yield _row_event(rows, row, values[row].tolist()), 0.0
    order = np.lexsort((firsts, groups.windows))
    for done, group in enumerate(order[used[order] > 0].tolist(), 1):
        index, counts = int(groups.windows[group]), sums[group].tolist()
        if grid:
            event = counts_event(grid, rows.key_names[groups.codes[group]], index, counts)
        else:
            event = _row_event(rows, firsts[group], counts)
        event.label = LABELS[groups.labels[group]]
        event.partial = index in partial or bool(short[group])
        yield event, done / len(order)


def points_to_send(rows: Rows, grid: TimeGrid | None) -> Rows:
    """The complete rows; and, lest it seem empty, all those of a window that has none."""
    wanted = rows.complete
    if grid and not wanted.all():
        groups = Groups(rows, grid.indices(rows.times))
        wanted[groups.order] |= np.repeat(~groups.reduce(np.logical_or, wanted), groups.sizes)
    return rows.keep(wanted)


def _row_event(rows: Rows, row: int, counts: list[float]) -> Event:
    key, time = rows.key_names[rows.key_codes[row]], float(rows.times[row])
    return Event.of(key, rows.place(row), None if np.isnan(time) else time, "counts", counts)


def _short_of_rows(groups: Groups, used: Ints) -> Bools:
    """The groups that lost rows, and so have fewer than is usual for their key."""
    short: Bools = used < groups.sizes
    if short.any():
        for first, end in groups.by_key():
            short[first:end] &= used[first:end] < np.median(used[first:end])
    return short


def _explain(groups: Groups, used: Ints, grid: TimeGrid | None, tally: Tally) -> None:
    if grid is None:
        if summed := int(used[used > 1].sum()):
            tally.note(
                f"{summed:,} rows share their key and time with others, and were summed; "
                "to keep them apart, give --key"
            )
        return
    skipped = np.diff(groups.windows)[np.diff(groups.codes) == 0] - 1
    if gaps := int(skipped.sum()):
        tally.note(f"no row for {counted(gaps, 'window')}: left out, and not taken for zero")
