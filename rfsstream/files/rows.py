"""A table's rows as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfsstream.pipeline.events import Label
from rfsstream.stats.arrays import Bools, Floats, Ints

# In rising order of precedence: one anomalous point makes its window anomalous.
LABELS: tuple[Label | None, ...] = (None, "normal", "anomalous")


@dataclass(frozen=True)
class Rows:
    """Row `i` belongs to the key `key_names[key_codes[i]]`, and is labelled `LABELS[labels[i]]`."""

    key_names: list[str]
    key_codes: NDArray[np.uint32]
    times: Floats  # seconds since 1970, or frame numbers; NaN in a table without times
    values: Floats  # rows × features; NaN where a row has no value
    labels: NDArray[np.uint8]
    file_names: list[str]
    file_codes: NDArray[np.uint32]
    lines: NDArray[np.uint32]

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[tuple[str, float, list[float], Label | None]]:
        """The key, time, values and label of each row, in time order."""
        return map(self._row, map(int, np.argsort(self.times, kind="stable")))

    def _row(self, row: int) -> tuple[str, float, list[float], Label | None]:
        key, label = self.key_names[self.key_codes[row]], LABELS[self.labels[row]]
        return key, float(self.times[row]), self.values[row].tolist(), label

    @property
    def complete(self) -> Bools:
        """Which rows have all their values."""
        complete: Bools = ~np.isnan(self.values.sum(axis=1))
        return complete

    def place(self, row: int) -> str:
        return f"{self.file_names[self.file_codes[row]]}:{self.lines[row]}"

    def keep(self, rows: Bools) -> "Rows":
        if rows.all():
            return self
        arrays = ("key_codes", "times", "values", "labels", "file_codes", "lines")
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})


class Groups:
    """Rows grouped by key and window, in that order. Group `g` is `rows_of(g)`."""

    def __init__(self, rows: Rows, windows: Ints) -> None:
        self.order = _sort(rows.key_codes, windows)
        windows, codes = windows[self.order], rows.key_codes[self.order]
        changes = (windows[1:] != windows[:-1]) | (codes[1:] != codes[:-1])
        self._bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(codes)]])
        starts = self._bounds[:-1]
        self.windows, self.codes, self.sizes = windows[starts], codes[starts], np.diff(self._bounds)
        self.labels = self.reduce(np.maximum, rows.labels)

    def rows_of(self, group: int) -> Ints:
        return self.order[self._bounds[group] : self._bounds[group + 1]]

    def reduce(self, operation: np.ufunc, column: NDArray[Any]) -> NDArray[Any]:
        return operation.reduceat(column[self.order], self._bounds[:-1])

    def by_key(self) -> Iterator[tuple[int, int]]:
        """Each key's first group, and the one after its last."""
        changes = np.flatnonzero(self.codes[1:] != self.codes[:-1]) + 1
        return pairwise([0, *changes.tolist(), len(self.codes)])


def _sort(codes: NDArray[np.uint32], windows: Ints) -> Ints:
    """The order by key and then by window. Where both fit one number, that is twice as fast."""
    span = int(np.ptp(windows)) + 1
    if span * (int(codes.max()) + 1) >= 2**62:
        return np.lexsort((windows, codes))
    return np.argsort(codes.astype(np.int64) * span + windows)
