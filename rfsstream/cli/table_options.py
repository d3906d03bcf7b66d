"""The flags that say how to read a table. Each is a field of `rfsstream.files.layout.Layout`."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer


def _flag(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, show_default=False)


@dataclass(frozen=True)
class TableOptions:
    counts: Annotated[
        str | None, _flag("A[,B...]", "Columns of counts, in a table with one window a row.")
    ] = None
    label: Annotated[
        str | None, _flag("COL", "Column that marks rows as normal or anomalous (or 0 and 1).")
    ] = None
    where: Annotated[
        list[str] | None,
        _flag("TEST", "Keep only rows that pass, as in Source=GISTEMP or 'mag>=2'. Repeatable."),
    ] = None
    date_order: Annotated[str | None, _flag("dmy|mdy|ymd", "How to read 03/04/2026.")] = None
    time_format: Annotated[
        str | None,
        _flag("FORMAT", "A pattern such as '%d.%m.%Y %Hh%M'; for numbers, seconds or excel."),
    ] = None
    decimal: Annotated[str | None, _flag("point|comma", "The decimal mark.")] = None
    delimiter: Annotated[
        str | None, _flag("CHAR", "What separates fields: a character, tab or space.")
    ] = None
    encoding: Annotated[str | None, _flag("NAME", "The text encoding, such as cp1250.")] = None
    header_row: Annotated[
        int | None, _flag("N", "The line that names the columns; 0 if there is none.")
    ] = None
    sheet: Annotated[str | None, _flag("NAME", "A workbook's sheet, by name or number.")] = None
