"""`--where`: comparing a column with a value, as numbers, as times or as text."""

import operator
import re
from dataclasses import replace

import numpy as np
import polars as pl

from rfsstream.errors import SettingsError
from rfsstream.files.cells import Cells, as_text, is_true
from rfsstream.files.dates import SECOND, parse_times, parse_with_format
from rfsstream.files.layout import DATE_ORDERS, Condition, Layout
from rfsstream.files.numbers import as_floats
from rfsstream.files.tally import Tally
from rfsstream.files.times import TimeReader
from rfsstream.stats.arrays import Bools

COMPARE = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ANY_DAY = "2000-01-01 "
_SAMPLE = 1000


def threshold(test: Condition) -> float | None:
    number = float(as_floats(pl.Series([test.value]))[0])
    return number if np.isfinite(number) else None


class TimeTest:
    """A condition on a column of times. The value is read in the way that the column is."""

    def __init__(self, name: str, test: Condition, layout: Layout, tally: Tally) -> None:
        self._name, self._test = name, test
        self._is_clock = re.match(r"\d\d?:\d\d(:[\d.]+)?\s*([apAP][mM])?$", test.value) is not None
        self._layout = replace(
            layout,
            time=(test.column,),
            window=None if layout.frames else layout.window,
            time_format=layout.time_format if layout.time == (test.column,) else None,
        )
        self.reader = TimeReader(name, self._layout, tally)
        value = re.sub(r"^(\d{4})$", r"\1-01", test.value)
        self._readings = self._read(pl.Series([_ANY_DAY * self._is_clock + value]))

    def applies(self, cells: Cells) -> bool:
        """Whether the value is a time, and the file's first rows have times in the column."""
        if not self._readings:
            return False
        column = self._column(cells).head(_SAMPLE)
        if isinstance(column.dtype, pl.Datetime):
            return True
        if np.isfinite(as_floats(as_text(column))).any():
            return threshold(self._test) is None and not self.is_equality
        if self._is_clock and not self.is_equality and not self._read(column):
            raise SettingsError(f"--where: {self._test.column} does not hold times of day alone")
        return bool(self._read(as_text(column)))

    @property
    def is_equality(self) -> bool:
        return self._test.operator in ("=", "!=")

    def weigh(self, cells: Cells) -> None:
        self.reader.weigh(cells, self._column(cells))

    def passes(self, cells: Cells) -> Bools:
        test, reader = self._test, self.reader
        own = self._readings.get(reader.answer or "")
        choices = set(self._readings.values()) if own is None else {own}
        if self.is_equality:
            same = is_true(as_text(cells.columns[test.column]) == test.value)
            if same.any() and reader.in_doubt:
                return same if test.operator == "=" else ~same
        if len(choices) > 1 or reader.in_doubt:
            date = test.value if len(choices) > 1 or not reader.doubt else reader.doubt[1]
            raise SettingsError(
                f"{self._name}: in --where, the date {date!r} is ambiguous; "
                "give --date-order dmy (day first), mdy (month first) or ymd"
            )
        passed: Bools = COMPARE[test.operator](reader.times(self._column(cells)), choices.pop())
        return passed

    def _column(self, cells: Cells) -> pl.Series:
        column = cells.columns[self._test.column]
        return _ANY_DAY + as_text(column) if self._is_clock else column

    def _read(self, text: pl.Series) -> dict[str, float]:
        """The latest of these times, in each order of day and month in which any can be read."""
        zone, pattern = self._layout.zone, self._layout.time_format or ""
        guessing = self._layout.date_order is None
        found = {order: parse_times(text, order, zone, guessing) for order in DATE_ORDERS}
        if "%" in pattern:
            try:
                patterned = parse_with_format(text, pattern.replace(".%f", "%.f"), zone)
            except pl.exceptions.PolarsError as error:
                raise SettingsError(f"--time-format: {str(error).splitlines()[0]}") from error
            found = found if np.isnan(patterned).all() else dict.fromkeys(DATE_ORDERS, patterned)
        return {
            order: float(np.nanmax(times)) / SECOND
            for order, times in found.items()
            if not np.isnan(times).all()
        }
