"""The peer for local changes: Kulldorff's prospective space-time scan, in two dimensions.

It scores cylinders (a circle, over the last 1 to 7 windows) by the Bernoulli likelihood ratio
against all earlier points, for high and for low rates. Its threshold is set with hindsight, in
place of Monte Carlo. Points are put on a fine grid, so that the history can be summed by rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from rfsstream.stats.arrays import Floats, Ints

NAME = "space-time scan"
LONGEST = 7

_CELL, _CELLS = 0.025, 480  # in standard deviations, and along each axis
_RADII = 2 * 2 ** (np.arange(10) / 2) + 0.01  # in cells
_CENTRES = 200  # the most that are taken from the window, and from the history
_REACH = int(_RADII[-1])
# The rows of every circle, one circle after another, with their half widths.
_ROWS = np.concatenate([np.arange(-int(r), int(r) + 1) for r in _RADII])
_ROW_COUNTS = 2 * _RADII.astype(int) + 1
_WIDTHS = np.sqrt(np.repeat(_RADII, _ROW_COUNTS) ** 2 - _ROWS**2).astype(int)
_RING_OF_SQUARE = np.searchsorted(_RADII**2, np.arange((_REACH + 1) ** 2))


class Scan:
    """One stream's patterns. Windows are to be scored in rising order."""

    def __init__(self, patterns: Sequence[Floats]) -> None:
        points = np.concatenate(patterns)
        self._mean, self._cell = points.mean(axis=0), points.std(axis=0) * _CELL
        self._patterns = [self._cells(pattern) for pattern in patterns]
        self._past = np.concatenate(self._patterns)
        self._sums = np.zeros((_CELLS, _CELLS + 1), np.int32)  # cumulative along each row
        self._windows = self._points = 0

    def scores(self, start: int, patterns: Sequence[Floats]) -> list[float]:
        """Of these patterns, had they come in place of the stream's from window `start`."""
        self._extend_history(start + 1 - LONGEST)
        recent = [*self._patterns[self._windows : start], *map(self._cells, patterns)]
        stops = range(len(recent) - len(patterns) + 1, len(recent) + 1)
        return [self._score(recent[:stop][-LONGEST:][::-1]) for stop in stops]

    def _cells(self, points: Floats) -> Ints:
        cells = np.rint((points - self._mean) / self._cell) + _CELLS // 2
        return np.clip(cells, _REACH, _CELLS - _REACH - 1).astype(np.int32)

    def _extend_history(self, windows: int) -> None:
        if windows > self._windows:
            cells = np.concatenate(self._patterns[self._windows : windows])
            counts = np.bincount(cells[:, 0] * _CELLS + cells[:, 1], minlength=_CELLS**2)
            rows = np.unique(cells[:, 0])
            self._sums[rows, 1:] += counts.reshape(_CELLS, _CELLS)[rows].cumsum(axis=1)
            self._windows, self._points = windows, self._points + len(cells)

    def _score(self, latest_first: list[Ints]) -> float:
        if not (self._points and len(latest_first[0])):
            return 0.0
        sources = (latest_first[0], self._past[: self._points])
        centres = np.concatenate([s[:: -(-len(s) // _CENTRES)] for s in sources])
        rows, columns = centres[:, :1] + _ROWS, centres[:, 1:]
        strips = self._sums[rows, columns + _WIDTHS + 1] - self._sums[rows, columns - _WIDTHS]
        controls = np.add.reduceat(strips, np.cumsum(_ROW_COUNTS) - _ROW_COUNTS, axis=1)
        cases = np.cumsum([_counts(centres, cells) for cells in latest_first], axis=0)
        totals = np.cumsum([*map(len, latest_first)])[:, None, None]
        inside = _log_likelihood(cases, controls)
        outside = _log_likelihood(totals - cases, self._points - controls)
        return float((inside + outside - _log_likelihood(totals, self._points)).max())


def _counts(centres: Ints, cells: Ints) -> Ints:
    """Centres × radii."""
    squares = (centres[:, :1] - cells[:, 0]) ** 2 + (centres[:, 1:] - cells[:, 1]) ** 2
    rings = _RING_OF_SQUARE[np.minimum(squares, len(_RING_OF_SQUARE) - 1)]
    width = len(_RADII) + 1
    rings += width * np.arange(len(centres))[:, None]
    counts = np.bincount(rings.ravel(), minlength=width * len(centres)).reshape(-1, width)
    return counts.cumsum(axis=1)[:, :-1]


def _log_likelihood(cases: Ints, controls: Ints | int) -> Floats:
    both = cases + controls
    return xlogy(cases, cases) + xlogy(controls, controls) - xlogy(both, both)
