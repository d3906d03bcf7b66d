"""Workbooks: choosing a sheet, and reading its cells as text."""

from collections.abc import Iterator
from typing import Any

import fastexcel
import numpy as np
import polars as pl

from rfsstream.errors import SettingsError, suggest
from rfsstream.files.cells import (
    Cells,
    Row,
    as_text,
    count_named,
    find_columns,
    find_header,
    is_true,
    loosely,
)
from rfsstream.files.layout import Layout
from rfsstream.files.sources import Source, unreadable
from rfsstream.files.tally import Tally
from rfsstream.files.xls import OldWorkbook

_SAMPLE_ROWS = 300


class _Workbook:
    def __init__(self, data: bytes) -> None:
        self._book = fastexcel.read_excel(data)
        self.sheet_names: list[str] = self._book.sheet_names

    def is_visible(self, sheet: str) -> bool:
        return self._book.load_sheet(sheet, n_rows=0).visible == "visible"

    def load(self, sheet: str, rows: int | None = None) -> pl.DataFrame:
        return _load_sheet(self._book, sheet, rows)


def read_workbook(source: Source, layout: Layout, tally: Tally) -> Iterator[Cells]:
    is_old, data = source.format == "xls", source.stream.read()
    # xlrd meets damage with whatever error its parsing happens to raise.
    damage = Exception if is_old else fastexcel.FastExcelError
    try:
        workbook = OldWorkbook(data) if is_old else _Workbook(data)
        table = workbook.load(_choose_sheet(source.name, workbook, layout, tally))
    except SettingsError:
        raise
    except damage as error:
        raise unreadable(
            source.name,
            f"this workbook is damaged, or has a password; save it as plain .xlsx or CSV ({error})",
        ) from error
    if not (sample := _sample(table, _SAMPLE_ROWS + (layout.header_row or 0))):
        return
    header, header_line = find_header(sample, layout)
    positions = find_columns(source.name, header, table.width, layout, tally)
    filled = is_true(table.select(pl.any_horizontal(pl.all() != "")).to_series())
    columns = {name: table.to_series(i) for name, i in positions.items()}
    cells = Cells(np.arange(len(table)) + 1, columns, decimal_hint=".")
    yield cells.keep(filled & (cells.lines > header_line))


def _choose_sheet(
    name: str, workbook: _Workbook | OldWorkbook, layout: Layout, tally: Tally
) -> str:
    sheets = workbook.sheet_names
    if layout.sheet is not None:
        known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        known |= {loosely(sheet): sheet for sheet in sheets}
        if loosely(layout.sheet) not in known:
            advice = suggest(layout.sheet, sheets)
            raise SettingsError(f"{name} has no sheet {layout.sheet!r}; {advice}")
        return known[loosely(layout.sheet)]
    if len(sheets) == 1:
        return sheets[0]

    def merit(sheet: str) -> tuple[bool, int, bool]:
        sample = _sample(workbook.load(sheet, _SAMPLE_ROWS), _SAMPLE_ROWS)
        named = max((count_named(fields, layout) for _, fields in sample), default=0)
        return bool(sample), named, workbook.is_visible(sheet)

    merits = {sheet: merit(sheet) for sheet in sheets}
    best, *others = [sheet for sheet in sheets if merits[sheet] == max(merits.values())]
    if others:
        tally.note(f"{name}: only sheet {best!r} was read; for {others[0]!r}, give --sheet")
    return best


def _load_sheet(workbook: Any, sheet: str, rows: int | None = None) -> pl.DataFrame:
    """Every cell from A1 on, as text."""
    options = {"header_row": None, "skip_rows": 0, "n_rows": rows}
    texts = workbook.load_sheet(sheet, dtypes="string", **options)
    if not texts.width:
        return pl.DataFrame()
    numbers = workbook.load_sheet(sheet, dtypes="float", **options).to_polars()
    margin = texts.selected_columns[0].absolute_index
    columns = [pl.repeat("", texts.height, eager=True)] * margin
    for text, number in zip(texts.to_polars(), numbers, strict=True):
        # As text, a number is cut to nine decimals, and a time of day gains the date of day zero.
        was_cut = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        exact = number.cast(pl.String).zip_with(was_cut, text)
        columns.append(as_text(exact).str.replace(r"^1899-12-3[01] | 00:00:00$", ""))
    return pl.DataFrame({str(i): column for i, column in enumerate(columns)})


def _sample(table: pl.DataFrame, size: int) -> list[Row]:
    return [(line, list(row)) for line, row in enumerate(table.head(size).rows(), 1) if any(row)]
