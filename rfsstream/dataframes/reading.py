"""A data frame of any library as the cells that files are read into."""

from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from rfsstream.errors import SettingsError
from rfsstream.files.cells import Cells, find_columns
from rfsstream.files.layout import Layout
from rfsstream.files.parquet import leaves, simplify
from rfsstream.files.tally import Tally

NAME = "table"
_CHUNK_ROWS = 500_000


def time_index(table: Any) -> str | None:
    """The name of a pandas table's index, if that holds times."""
    if not (nw.dependencies.is_pandas_dataframe(table) or nw.dependencies.is_pandas_series(table)):
        return None
    if not str(table.index.dtype).startswith(("datetime", "period", "timestamp")):
        return None
    return "index" if table.index.name is None else str(table.index.name)


def as_frame(table: Any, layout: Layout) -> nw.DataFrame[Any]:
    if nw.dependencies.is_pandas_series(table):
        table = table.to_frame()
    if nw.dependencies.is_pandas_dataframe(table):
        table = _with_index(table, layout).rename(columns=str)
        if table.columns.has_duplicates:
            repeated = set(table.columns[table.columns.duplicated()])
            if named := repeated.intersection(layout.columns):
                raise SettingsError(f"{NAME}: several columns are named {named.pop()!r}")
            table = table.loc[:, ~table.columns.duplicated()]
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise SettingsError(
            f"score_table takes a pandas, Polars or Arrow table, not a {type(table).__name__}; "
            "for a file, read it first, or run 'rfsstream score'"
        )
    return frame


def read_frame(frame: nw.DataFrame[Any], layout: Layout, tally: Tally) -> Iterator[Cells]:
    """Rows are numbered from 0, by position. The fields of structs have dotted names."""
    found: dict[str, tuple[str, pl.Expr]] = {}
    for title, dtype in frame.schema.items():
        polars_type = _to_polars(frame[title].head(1)).dtype if dtype == nw.Struct else None
        found |= {path: (title, leaf) for path, leaf in leaves(title, pl.nth(0), polars_type)}
    paths, columns = list(found), {}
    for name, position in find_columns(NAME, paths, len(paths), layout, tally).items():
        title, leaf = found[paths[position]]
        column = _to_polars(frame[title]).to_frame().select(leaf).to_series()
        if column.dtype == pl.Boolean and name in layout.values:
            column = column.cast(pl.Int8)
        columns[name] = simplify(NAME, _as_names(column) if name in layout.keys else column)
    for start in range(0, len(frame), _CHUNK_ROWS):
        lines = np.arange(start, min(start + _CHUNK_ROWS, len(frame)))
        chunk = {name: column.slice(start, _CHUNK_ROWS) for name, column in columns.items()}
        yield Cells(lines, chunk)


def _with_index(table: Any, layout: Layout) -> Any:
    """The index's levels as further columns. One with no name is called `index`."""
    for level, name in enumerate(table.index.names):
        title = "index" if name is None else name
        if title not in table.columns and (name is not None or title in layout.columns):
            table = table.assign(**{str(title): table.index.get_level_values(level)})
    return table


def _to_polars(column: nw.Series[Any]) -> pl.Series:
    native = column.to_native()
    if not nw.dependencies.is_pandas_series(native):
        return column.to_polars()
    # Polars' own conversion needs PyArrow, and stops at a column of mixed types.
    if str(native.dtype).startswith("period"):
        native = native.dt.start_time
    if getattr(native.dtype, "tz", None):
        return pl.Series(native.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    if isinstance(native.dtype, np.dtype) and native.dtype.kind in "biuf":
        return pl.Series(native.to_numpy(), nan_to_null=True)
    if isinstance(native.dtype, np.dtype) and native.dtype.kind in "mM":
        return pl.Series(native.to_numpy().astype(f"{native.dtype.kind}8[us]"))
    try:
        return column.to_polars()
    except Exception:  # of three libraries, and of many kinds
        cells = zip(native.tolist(), native.isna().tolist(), strict=True)
        return pl.Series([None if absent else str(cell) for cell, absent in cells], dtype=pl.String)


def _as_names(column: pl.Series) -> pl.Series:
    """pandas makes floats of whole numbers if one is missing, but the key 7 is not 7.0."""
    if not column.dtype.is_float():
        return column
    whole = column.cast(pl.Int64, strict=False)
    return whole if whole.eq_missing(column).all() else column
