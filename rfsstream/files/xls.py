"""Workbooks of Excel 97 to 2003. fastexcel reads them too, but a damaged one ends the process."""

import io
from typing import Any

import polars as pl
import xlrd

_LAST_DAY = 2_950_000  # in the year 9976


class OldWorkbook:
    def __init__(self, data: bytes) -> None:
        self._book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
        self.sheet_names: list[str] = self._book.sheet_names()

    def is_visible(self, sheet: str) -> bool:
        return not self._book.sheet_by_name(sheet).visibility

    def load(self, sheet: str, rows: int | None = None) -> pl.DataFrame:
        """Every cell from A1 on, as text."""
        found = self._book.sheet_by_name(sheet)
        lines = [found.row(row) for row in range(min(found.nrows, rows or found.nrows))]
        columns = {
            str(i): [self._text(line[i]) if i < len(line) else "" for line in lines]
            for i in range(found.ncols)
        }
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def _text(self, cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_DAY:
            moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            return str(moment.time() if cell.value < 1 else moment).removesuffix(" 00:00:00")
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code.get(cell.value, "#N/A"))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return "true" if cell.value else "false"
        if isinstance(cell.value, float):
            return repr(cell.value).removesuffix(".0")
        return str(cell.value).strip().encode(errors="replace").decode()
