"""Numbers as people and spreadsheets write them."""

import numpy as np
import polars as pl

from rfsstream.files.cells import as_text
from rfsstream.files.conventions import Convention
from rfsstream.files.layout import DECIMAL_MARKS
from rfsstream.stats.arrays import Floats


def as_floats(column: pl.Series) -> Floats:
    """NaN wherever a cell is not a plain number."""
    return np.array(column.cast(pl.Float64, strict=False).to_numpy(), dtype=np.float64)


def parse_numbers(text: pl.Series, decimal: str) -> Floats:
    plain = text
    if decimal == ",":
        plain = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    values = as_floats(plain)
    untidy = np.flatnonzero(np.isnan(values))
    if len(untidy):
        values[untidy] = _parse_untidy(text.gather(untidy), decimal)
    return values


def _parse_untidy(text: pl.Series, decimal: str) -> Floats:
    text = (
        text.str.normalize("NFKC")
        .str.replace_all("[−–]", "-")
        .str.replace(r"^'|\s*\p{Sc}\s*", "")
        .str.replace(r"^\(([^-]*)\)$|^([^-]+)-$", "-${1}${2}")
    )
    grouping = "[., '’]".replace(decimal, "")
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{grouping}\d{{2,3}})*{grouping}\d{{3}}"
    fits = text.str.contains(rf"^[-+]?(?:{whole})(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?$")
    plain = text.str.replace_all(grouping, "").str.replace(",", ".", literal=True)
    return np.where(fits.to_numpy(), as_floats(plain), np.nan)


class NumberReader(Convention):
    """Reads one column, with a decimal point or a decimal comma."""

    def __init__(self, decimal: str | None) -> None:
        super().__init__(DECIMAL_MARKS, parse_numbers, "[.,]", decimal)

    def numbers(self, column: pl.Series) -> Floats:
        return as_floats(column) if column.dtype.is_numeric() else self.read(as_text(column))
