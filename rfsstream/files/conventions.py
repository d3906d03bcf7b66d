"""Choosing between ways to read a column, by the evidence of its own cells."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from rfsstream.files.cells import Cells, as_text, is_true
from rfsstream.stats.arrays import Floats

# A few typing errors must not overturn a column, but a true mixture must not be guessed at.
_MAJORITY = 10


class Convention:
    """Which of `options` a column follows. `parse(text, option)` is NaN where it does not fit.

    Only cells that match `telling` can differ by option. 13/04/2026 fits one order alone, and so
    speaks for it; 03/04/2026 fits two with different results, and so is in doubt.
    """

    def __init__(
        self,
        options: Sequence[str],
        parse: Callable[[pl.Series, str], Floats],
        telling: str,
        answer: str | None,
    ) -> None:
        self._options, self._parse, self._telling = options, parse, telling
        self._misfits = np.zeros(len(options), dtype=np.int64)
        self.answer = answer
        self.doubt: tuple[int, str] | None = None  # the first line and cell that need an answer

    @property
    def in_doubt(self) -> bool:
        return self.answer is None and self.doubt is not None

    def weigh(self, cells: Cells, column: pl.Series) -> None:
        if self.answer is not None or column.dtype != pl.String:
            return
        telling = column.str.contains(self._telling)
        if not telling.any():
            return
        text = as_text(column.filter(telling))
        readings = self._readings(text)
        fits = ~np.isnan(readings)
        self._misfits += (fits.any(axis=0) & ~fits).sum(axis=1)
        differs = np.fmax.reduce(readings) > np.fmin.reduce(readings)
        if self.doubt is None and differs.any():
            row = int(differs.argmax())
            self.doubt = int(cells.lines[is_true(telling)][row]), text[row]
        best, runner_up = np.argsort(self._misfits)[:2]
        if self._misfits[runner_up] > self._misfits[best] * _MAJORITY:
            self.answer = self._options[best]

    def read(self, text: pl.Series) -> Floats:
        """Without an answer, and so with no cell in doubt, each cell is read in the way it fits."""
        values = self._parse(text, self.answer or self._options[0])
        if self.answer is None:
            misfits = np.flatnonzero(np.isnan(values))
            values[misfits] = np.fmax.reduce(self._readings(text.gather(misfits)))
        return values

    def _readings(self, text: pl.Series) -> Floats:
        return np.array([self._parse(text, option) for option in self._options])
