"""A table's usable rows as arrays, and the events that they make."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rfsstream.pipeline.events import Event, Label
from rfsstream.pipeline.timegrid import TimeGrid
from rfsstream.pipeline.windows.events import empty_windows, window_event
from rfsstream.stats.arrays import Floats, Ints

# In rising order of precedence: one anomalous point makes its window anomalous.
LABELS: tuple[Label | None, ...] = (None, "normal", "anomalous")


@dataclass(frozen=True)
class Rows:
    """Row `i` belongs to the key `key_names[key_codes[i]]`, and is labelled `LABELS[labels[i]]`."""

    key_names: list[str]
    key_codes: NDArray[np.uint32]
    times: Floats  # seconds since 1970, or frame numbers; NaN in a table without times
    values: Floats  # rows × features
    labels: NDArray[np.uint8]
    file_names: list[str]
    file_codes: NDArray[np.uint32]
    lines: NDArray[np.uint32]

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[str, float, list[float], Label | None]]:
        """The key, time, values and label of each row, in time order."""
        return map(self._row, self._time_order())

    def _time_order(self) -> Iterator[int]:
        return map(int, np.argsort(self.times, kind="stable"))

    def _row(self, row: int) -> tuple[str, float, list[float], Label | None]:
        key, label = self.key_names[self.key_codes[row]], LABELS[self.labels[row]]
        return key, float(self.times[row]), self.values[row].tolist(), label

    def count_events(self) -> Iterator[tuple[Event, float]]:
        """An event for each row, in time order, with the share of the work that is done."""
        for done, row in enumerate(self._time_order(), 1):
            key, time, counts, label = self._row(row)
            place = f"{self.file_names[self.file_codes[row]]}:{self.lines[row]}"
            event = Event.of(key, place, None if np.isnan(time) else time, "counts", counts, label)
            yield event, done / len(self)

    def window_events(self, grid: TimeGrid) -> Iterator[tuple[Event, float]]:
        """Each key's windows from its first to the table's last, by time and then by key."""
        windows = grid.indices(self.times)
        order = _sort(self.key_codes, windows)
        windows, codes = windows[order], self.key_codes[order]
        changes = (windows[1:] != windows[:-1]) | (codes[1:] != codes[:-1])
        # Group g, one key's points in one window, is order[bounds[g]:bounds[g + 1]].
        bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(order)]])
        windows, codes = windows[bounds[:-1]], codes[bounds[:-1]]
        labels = np.maximum.reduceat(self.labels[order], bounds[:-1])
        stop = int(windows.max()) + 1

        def schedule(first: int, end: int) -> Iterator[tuple[int, str, int | None]]:
            key = self.key_names[codes[first]]
            for group in range(first, end):
                index = int(windows[group])
                yield index, key, group
                following = int(windows[group + 1]) if group + 1 < end else stop
                yield from ((empty, key, None) for empty in empty_windows(index, following))

        key_bounds = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist(), len(codes)]
        done = 0
        for index, key, group in heapq.merge(*(schedule(*run) for run in pairwise(key_bounds))):
            if group is not None:
                points = self.values[order[bounds[group] : bounds[group + 1]]]
                done += len(points)
                event = window_event(grid, key, index, points, LABELS[labels[group]])
            elif grid.exposure(index) > 0:
                event = window_event(grid, key, index)
            else:
                continue  # the clocks jumped over this window
            yield event, done / len(self)


def _sort(codes: NDArray[np.uint32], windows: Ints) -> Ints:
    """The order by key and then by window. Where both fit one number, that is twice as fast."""
    span = int(np.ptp(windows)) + 1
    if span * (int(codes.max()) + 1) >= 2**62:
        return np.lexsort((windows, codes))
    return np.argsort(codes.astype(np.int64) * span + windows)
