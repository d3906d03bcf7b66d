"""Keys by time: the most notable window of each key in each column, in a fixed size."""

import math
from enum import IntEnum
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np

from rfsstream.pipeline.messages import Score
from rfsstream.pipeline.timegrid import DAY, HOUR

COLUMNS = 512
_STEPS_SAMPLED = 1001
# Each divides the next, so that columns merge exactly. After the last, widths double.
_SECONDS = [0.001, 0.01, 0.1, 0.5, 1, 5, 10, 30, 60, 300, 600, 1800]
_SECONDS += [HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY]
_FACTORS = {narrow: round(wide / narrow) for narrow, wide in pairwise(_SECONDS)}


class Level(IntEnum):
    """A cell shows the highest of its windows. `LEVELS` in heatmap.js has the same order."""

    NONE = 0
    WARMING_UP = 1
    NORMAL = 2
    PARTIAL = 3
    MUTED = 4
    ALARM = 5
    STRONG = 6
    EXTREME = 7

    @classmethod
    def of(cls, score: Score) -> "Level":
        if score.alarm:
            p_value = score.p_value or 0.0
            return cls.EXTREME if p_value < 1e-8 else cls.STRONG if p_value < 1e-4 else cls.ALARM
        if score.muted or score.partial:
            return cls.MUTED if score.muted else cls.PARTIAL
        return cls.WARMING_UP if score.p_value is None else cls.NORMAL


class HeatMap:
    """Of the keys whose times count the same thing. Columns widen as the stream goes on."""

    def __init__(self, clock: str) -> None:
        self._factors = _FACTORS if clock == "seconds" else {}
        self._width = _SECONDS[0] if clock == "seconds" else 2.0**-10
        self._first, self._last = 0, -1  # columns, numbered from time 0
        # Column c is at c % COLUMNS, so that an earlier time moves nothing.
        self._rows: dict[str, bytearray] = {}
        self._latest: dict[str, float] = {}
        self._steps: list[float] = []

    @property
    def step(self) -> float:
        """The usual time from one of a key's windows to the next, or 0 if none has two."""
        return median(self._steps) if self._steps else 0.0

    def add(self, key: str, time: float, level: Level) -> None:
        column = math.floor(time / self._width + 1e-6)
        if not self._first <= column <= self._last:
            column = self._make_room(column)
        if (row := self._rows.get(key)) is None:
            row = self._rows[key] = bytearray(COLUMNS)
        row[column % COLUMNS] = max(row[column % COLUMNS], level)
        if len(self._steps) < _STEPS_SAMPLED:
            if (step := time - self._latest.get(key, time)) > 0:
                self._steps.append(step)
            self._latest[key] = time

    def for_page(self) -> dict[str, Any]:
        reach = min(max(math.ceil(self.step / self._width - 1e-6), 1), COLUMNS)
        return {
            "start": self._first * self._width,
            "width": self._width,
            "columns": self._last - self._first + reach,
            "step": self.step,
            "rows": [[key, self._runs(row, reach)] for key, row in self._rows.items()],
        }

    def _make_room(self, column: int) -> int:
        """Widen the columns until this one fits. Returns its new number."""
        if not self._rows:
            self._first = self._last = column
        first, last, merged = min(self._first, column), max(self._last, column), 1
        while last // merged - first // merged >= COLUMNS:
            factor = self._factors.get(self._width, 2)
            self._width, merged = round(self._width * factor, 12), merged * factor
        if merged > 1:
            old = range(self._first, self._last + 1)
            sources, targets = (np.array([c // by % COLUMNS for c in old]) for by in (1, merged))
            for row in self._rows.values():
                cells = np.frombuffer(row, np.uint8)
                levels, cells[:] = cells[sources], 0
                np.maximum.at(cells, targets, levels)
        self._first, self._last = first // merged, last // merged
        return column // merged

    def _runs(self, row: bytearray, reach: int) -> str:
        """Runs of one level, as a letter and a length: "b8c120f1". A window fills `reach` columns,
        or as many as are free."""
        cells = np.roll(np.frombuffer(row, np.uint8), -(self._first % COLUMNS))
        cells = np.pad(cells[: self._last - self._first + 1], (0, reach - 1))
        places = np.arange(len(cells))
        filled = np.maximum.accumulate(np.where(cells, places, 0))
        cells = np.where(places - filled < reach, cells[filled], 0)
        ends = [0, *(np.flatnonzero(np.diff(cells)) + 1).tolist(), len(cells)]
        return "".join(f"{'abcdefgh'[cells[start]]}{end - start}" for start, end in pairwise(ends))
