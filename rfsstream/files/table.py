"""From cells to rows of numbers. A row that cannot be used is counted, with the reason."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rfsstream.errors import SettingsError
from rfsstream.files import limits
from rfsstream.files.cells import FIRST_COLUMN, Cells, as_text, is_true
from rfsstream.files.conditions import COMPARE, TimeTest, threshold
from rfsstream.files.layout import Layout
from rfsstream.files.numbers import NumberReader
from rfsstream.files.positions import Positions
from rfsstream.files.rows import LABELS, Rows
from rfsstream.files.sources import too_large
from rfsstream.files.tally import PLACES_SHOWN, Tally
from rfsstream.files.times import TimeReader
from rfsstream.pipeline.decoding.fields import MISSING, join_key
from rfsstream.pipeline.events import DEFAULT_KEY
from rfsstream.pipeline.limits import MAX_KEY_BYTES, MAX_MAGNITUDE
from rfsstream.stats.arrays import Bools

_NORMAL = ("normal", "0", "0.0", "false", "no", "ok")
_ANOMALOUS = ("anomalous", "1", "1.0", "true", "yes", "anomaly", "abnormal", "outlier")
_LABEL_CODES = dict.fromkeys(_NORMAL, LABELS.index("normal"))
_LABEL_CODES |= dict.fromkeys(_ANOMALOUS, LABELS.index("anomalous"))
_TOTAL = r"(?i)^((grand |sub-?)?totals?|sum|summe|gesamt):?$"


class TableBuilder:
    """Collects the rows of any number of files."""

    def __init__(self, layout: Layout, tally: Tally) -> None:
        self._layout, self._tally = layout, tally
        self._keys: dict[str, int] = {}
        self._files: list[str] = []
        self._parts: dict[str, list[NDArray[Any]]] = {}

    def add_file(self, name: str, chunks: Iterable[Cells]) -> None:
        self._files.append(name)
        file: _File | None = None
        waiting: list[Cells] = []  # rows further down may settle how these are to be read
        for cells in chunks:
            if not len(cells.lines):
                continue
            self._tally.rows += len(cells.lines)
            if self._tally.rows > limits.MAX_ROWS:
                raise too_large(name, f"there are over {limits.MAX_ROWS:,} rows; take fewer files")
            file = file or _File(name, self._layout, self._tally, cells)
            cells = file.positions.split(cells)
            file.weigh(cells)
            waiting.append(cells)
            while waiting and not file.in_doubt:
                self._add(file, waiting.pop(0))
        if file is None:
            return
        file.settle()
        while waiting:
            self._add(file, waiting.pop(0))

    def rows(self) -> Rows | None:
        if not sum(map(len, self._parts.get("times", []))):
            return None
        # One field at a time, so that only one is ever held twice.
        fields = {name: np.concatenate(self._parts.pop(name)) for name in list(self._parts)}
        self._note_similar_keys()
        rows = Rows(key_names=list(self._keys), file_names=self._files, **fields)
        return rows if rows.complete.any() else None

    def _note_similar_keys(self) -> None:
        first: dict[str, str] = {}
        for key in self._keys:
            plain = re.sub(r"\.(?=,|$)", "", unicodedata.normalize("NFKC", key).casefold())
            if (other := first.setdefault(plain, key)) != key:
                self._tally.note(f"keys such as {other!r} and {key!r} are alike, but kept apart")
                return

    def _add(self, file: "_File", cells: Cells) -> None:
        cells = file.filter(cells)
        if not len(cells.lines):
            return
        codes, too_long = self._key_codes(cells)
        usable, fields = file.convert(cells, too_long)
        if (earlier := self._parts.get("values")) and earlier[0].shape[1] != len(file.values):
            raise SettingsError(f"{self._files[-1]}: a feature is a position in only some files")
        fields |= {"lines": cells.lines.astype(np.uint32), "labels": self._labels(cells)}
        fields["file_codes"] = np.full(len(usable), len(self._files) - 1, np.uint32)
        fields["key_codes"] = codes
        for name, array in fields.items():
            self._parts.setdefault(name, []).append(array[usable])

    def _key_codes(self, cells: Cells) -> tuple[NDArray[np.uint32], Bools]:
        """Each row's key by number, and whether it is too long."""
        names = [self._layout.key] if self._layout.key in cells.columns else self._layout.keys
        if not names:
            codes = np.full(len(cells.lines), self._keys.setdefault(DEFAULT_KEY, 0), np.uint32)
            return codes, np.zeros(len(codes), np.bool_)
        parts = pl.DataFrame({str(i): as_text(cells.columns[n or ""]) for i, n in enumerate(names)})
        distinct = parts.unique(maintain_order=True)
        keys = list(map(join_key, distinct.rows()))
        numbered = distinct.with_columns(
            code=pl.Series([self._keys.setdefault(key, len(self._keys)) for key in keys]),
            long=pl.Series([len(key.encode()) > MAX_KEY_BYTES for key in keys]),
        )
        found = parts.join(numbered, on=parts.columns, how="left", maintain_order="left")
        return found["code"].to_numpy().astype(np.uint32), is_true(found["long"])

    def _labels(self, cells: Cells) -> NDArray[np.uint8]:
        if self._layout.label is None:
            return np.zeros(len(cells.lines), np.uint8)
        text = as_text(cells.columns[self._layout.label]).str.to_lowercase()
        if not text.is_in([*_LABEL_CODES, *MISSING]).all():
            self._tally.note("labels other than normal and anomalous (or 0 and 1) were ignored")
        return text.replace_strict(_LABEL_CODES, default=0, return_dtype=pl.UInt8).to_numpy()


class _File:
    """One file's way of writing dates and numbers."""

    def __init__(self, name: str, layout: Layout, tally: Tally, first: Cells) -> None:
        self.positions = Positions(name, layout.features, first, tally)
        layout = replace(layout, features=self.positions.features)
        self._name, self._layout, self._tally, self.values = name, layout, tally, layout.values
        self._time = TimeReader(name, layout, tally)
        tests = {test: TimeTest(name, test, layout, tally) for test in layout.conditions}
        self._time_tests = {test: each for test, each in tests.items() if each.applies(first)}
        compared = [
            test.column
            for test in layout.conditions
            if threshold(test) is not None and test not in self._time_tests
        ]
        self._numbers = {name: NumberReader(layout.decimal) for name in [*layout.values, *compared]}
        if layout.frames and len(layout.time) == 1:
            self._numbers[layout.time[0]] = self._time.frames
        self._decimal_hint: str | None = None

    @property
    def in_doubt(self) -> bool:
        compared = [test.reader for test in self._time_tests.values()]
        readers = [self._time, self._time.weeks, *compared, *self._numbers.values()]
        return any(reader.in_doubt for reader in readers)

    def weigh(self, cells: Cells) -> None:
        self._decimal_hint = cells.decimal_hint
        if self._layout.time:
            self._time.weigh_times(cells)
        for test in self._time_tests.values():
            test.weigh(cells)
        for name, reader in self._numbers.items():
            reader.weigh(cells, cells.columns[name])

    def settle(self) -> None:
        """At the end of the file, decide what its cells left open, or ask the user."""
        if self._time.answer is None and self._time.doubt:
            line, cell = self._time.doubt
            raise SettingsError(
                f"{self._name}:{line}: the date {cell!r} is ambiguous, and the other rows do not "
                "settle it; give --date-order dmy (day first), mdy (month first) or ymd"
            )
        marks = {reader.answer for reader in self._numbers.values()} - {None}
        mark = marks.pop() if len(marks) == 1 else self._decimal_hint
        for reader in self._numbers.values():
            if reader.answer is None and reader.doubt:
                line, cell = reader.doubt
                if mark is None and "," in cell and not self._layout.counts:
                    raise SettingsError(
                        f"{self._name}:{line}: the comma in {cell!r} may mark decimals or "
                        "thousands; give --decimal comma or --decimal point"
                    )
                reader.answer = mark or "."
                # Counts are whole, so 1.234 is not a fraction.
                if mark is None and self._layout.counts and re.search(r"\.(?!000)\d{3}", cell):
                    reader.answer = ","
                    self._tally.note(
                        f"{self._name}: the point in counts such as {cell} was taken to mark "
                        "thousands; if it marks decimals, give --decimal point"
                    )

    def filter(self, cells: Cells) -> Cells:
        for test in self._layout.conditions:
            column, compare = cells.columns[test.column], COMPARE[test.operator]
            if test in self._time_tests:
                passed = self._time_tests[test].passes(cells)
            elif (number := threshold(test)) is None:
                passed = is_true(compare(as_text(column), test.value))
            else:
                passed = compare(self._numbers[test.column].numbers(column), number)
            self._tally.filtered += int((~passed).sum())
            cells = cells.keep(passed)
        return cells

    def convert(self, cells: Cells, long_keys: Bools) -> tuple[Bools, dict[str, NDArray[Any]]]:
        """Which rows to keep, and the times and values of all.

        A row that only lacks usable values counts as skipped, but stays to show that rows came.
        """
        usable = np.ones(len(cells.lines), np.bool_)

        def refuse(rows: Bools, reason: str, problem: str, column: pl.Series | None = None) -> None:
            (refused,) = np.nonzero(rows & usable)
            if len(refused):
                usable[refused] = False
                places = [f"{self._name}:{line}" for line in cells.lines[refused[:PLACES_SHOWN]]]
                cell = "" if column is None else f": {as_text(column)[int(refused[0])][:60]!r}"
                self._tally.skip_many(reason, places, problem + cell, len(refused))

        if cells.overlong is not None:
            refuse(cells.overlong, "extra_fields", "more fields than other rows; check its quotes")
        times = np.full(len(usable), np.nan)
        if self._layout.time:
            column = self._time.column(cells)
            times = self._time.times(column)
            problem = "the time cannot be read (--time-format takes a pattern)"
            refuse(np.isnan(times), "bad_time", problem, column)
        else:
            column = as_text(cells.columns[FIRST_COLUMN])
            refuse(is_true(column.str.contains(_TOTAL)), "total_row", "a row of totals", column)
        names = self._layout.values
        refuse(long_keys, "bad_key", f"the key has over {MAX_KEY_BYTES} bytes")
        placed, values = usable.copy(), np.empty((len(usable), len(names)))
        for place, name in enumerate(names):
            values[:, place] = self._numbers[name].numbers(cells.columns[name])
        bad = ~(np.abs(values) <= MAX_MAGNITUDE)
        faulty = {i: as_text(cells.columns[names[i]]) for i in np.flatnonzero(bad.any(axis=0))}
        missing = {i: is_true(text.str.to_lowercase().is_in(MISSING)) for i, text in faulty.items()}
        if titles := [self._tally.features[i] for i in faulty if (missing[i] & usable).any()]:
            rows = np.any(list(missing.values()), axis=0)
            refuse(rows, "missing_value", f"no value for {' or '.join(titles)}")
        for i, text in faulty.items():
            refuse(
                bad[:, i], "bad_value", f"{self._tally.features[i]} is not a usable number", text
            )
        values[bad] = np.nan
        return placed, {"times": times, "values": values}
