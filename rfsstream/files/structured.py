"""Tables that have a structure of their own: Parquet, workbooks, and JSON with a point a record."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import fastexcel
import numpy as np
import polars as pl

from rfsstream.errors import SettingsError, suggest
from rfsstream.files import limits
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
from rfsstream.files.records import Record, flatten, parse
from rfsstream.files.sources import Source, too_large, unreadable
from rfsstream.files.tally import Tally

_CHUNK_ROWS = 100_000
_CHUNK_RECORDS = 20_000
_SAMPLE_ROWS = 300
_AXES = (("longitude", "lon", "x"), ("latitude", "lat", "y"), ("elevation", "z"))


def read_parquet(source: Source, layout: Layout, tally: Tally) -> Iterator[Cells]:
    try:
        scan = pl.scan_parquet(source.stream.read())
        if scan.select(pl.len()).collect().item() > limits.MAX_ROWS:
            raise too_large(source.name, f"the table has more than {limits.MAX_ROWS:,} rows")
        leaves = dict(
            chain.from_iterable(
                _leaves(name, pl.nth(i), dtype)
                for i, (name, dtype) in enumerate(scan.collect_schema().items())
            )
        )
        positions = find_columns(source.name, list(leaves), len(leaves), layout, tally)
        expressions = list(leaves.values())
        table = scan.select(expressions[i].alias(name) for name, i in positions.items()).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise unreadable(source.name, f"this Parquet file is damaged: {error}") from error
    for start in range(0, len(table), _CHUNK_ROWS):
        chunk = table.slice(start, _CHUNK_ROWS)
        columns = {column.name: _simplify(source.name, column) for column in chunk}
        yield Cells(start + 1 + np.arange(len(chunk)), columns)


def _leaves(path: str, column: pl.Expr, dtype: Any) -> Iterator[tuple[str, pl.Expr]]:
    if isinstance(dtype, pl.Struct):
        for i, field in enumerate(dtype.fields):
            yield from _leaves(f"{path}.{field.name}", column.struct[i], field.dtype)
    else:
        yield path, column


def _simplify(name: str, column: pl.Series) -> pl.Series:
    """The column as numbers, timestamps or text."""
    if isinstance(column.dtype, pl.Duration):
        return column.dt.total_microseconds() / 1e6
    if column.dtype.is_numeric() or isinstance(column.dtype, pl.Datetime):
        return column
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise unreadable(name, f"column {column.name!r} holds {column.dtype}") from error


def read_workbook(source: Source, layout: Layout, tally: Tally) -> Iterator[Cells]:
    try:
        workbook = fastexcel.read_excel(source.stream.read())
        sheet = _choose_sheet(source.name, workbook, layout, tally)
        table = _load_sheet(workbook, sheet)
    except fastexcel.FastExcelError as error:
        raise unreadable(source.name, f"this workbook is damaged: {error}") from error
    if not (sample := _sample(table, _SAMPLE_ROWS + (layout.header_row or 0))):
        return
    header, header_line = find_header(sample, layout)
    positions = find_columns(source.name, header, table.width, layout, tally)
    filled = is_true(table.select(pl.any_horizontal(pl.all() != "")).to_series())
    columns = {name: table.to_series(i) for name, i in positions.items()}
    cells = Cells(np.arange(len(table)) + 1, columns, decimal_hint=".")
    yield cells.keep(filled & (cells.lines > header_line))


def _choose_sheet(name: str, workbook: Any, layout: Layout, tally: Tally) -> str:
    sheets: list[str] = workbook.sheet_names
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
        sample = _sample(_load_sheet(workbook, sheet, _SAMPLE_ROWS), _SAMPLE_ROWS)
        named = max((count_named(fields, layout) for _, fields in sample), default=0)
        visible = workbook.load_sheet(sheet, n_rows=0).visible == "visible"
        return bool(sample), named, visible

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


def read_json_rows(
    name: str, batches: Iterable[list[Record]], layout: Layout, tally: Tally
) -> Iterator[Cells]:
    rows = _objects(name, chain.from_iterable(batches), tally)
    chunk = list(islice(rows, _CHUNK_RECORDS))
    if not any(fields for _, fields in chunk):
        return
    # One field may be spelt in several ways from record to record. The user's own way wins.
    spelling = lru_cache(maxsize=limits.MAX_COLUMNS)(loosely)
    paths = dict.fromkeys(path for _, fields in chunk for path in fields)
    exact = [column for column in layout.columns if column in paths]
    titles = list(dict.fromkeys([*{spelling(path): path for path in paths}.values(), *exact]))
    positions = find_columns(name, titles, len(titles), layout, tally)
    wanted = {column: titles[position] for column, position in positions.items()}

    def cell(fields: dict[str, Any], path: str) -> str | None:
        if path not in fields:
            path = next((other for other in fields if spelling(other) == spelling(path)), path)
        value = fields.get(path)
        if isinstance(value, str):
            return value.encode(errors="replace").decode()
        return None if value is None else str(value).lower()

    while chunk:
        columns = {
            column: pl.Series([cell(fields, path) for _, fields in chunk], dtype=pl.String)
            for column, path in wanted.items()
        }
        yield Cells(np.array([number for number, _ in chunk]), columns)
        chunk = list(islice(rows, _CHUNK_RECORDS))


def _objects(
    name: str, records: Iterable[Record], tally: Tally
) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, data in records:
        value = parse(data)
        if not isinstance(value, dict):
            tally.rows += 1
            tally.skip("not_json", f"{name}:{number}", "the record is not a JSON object")
        elif value.get("type") == "Feature":
            yield number, _feature_fields(value) | flatten(value)
        else:
            yield number, flatten(value)


def _feature_fields(feature: dict[str, Any]) -> dict[str, Any]:
    """Short names for a GeoJSON point's coordinates and properties."""
    fields: dict[str, Any] = {}
    match feature.get("geometry"):
        case {"type": "Point", "coordinates": list(position)}:
            for names, coordinate in zip(_AXES, position, strict=False):
                fields |= dict.fromkeys(names, coordinate)
    properties = feature.get("properties")
    return fields | (flatten(properties) if isinstance(properties, dict) else {})
