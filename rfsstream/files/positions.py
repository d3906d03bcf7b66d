"""Cells that hold a whole position, such as `POINT (-73.87 40.87)`, as a feature for each axis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rfsstream.files.cells import Cells, as_text
from rfsstream.files.numbers import as_floats
from rfsstream.files.tally import Tally
from rfsstream.pipeline.decoding.fields import MISSING

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_DECIMAL = r"([-+]?\d+\.\d+)°?"
_WKT = rf"(?i)^(?:srid=\d+;)?point\s*[zm]*\s*\(\s*{_NUMBER}\s+{_NUMBER}(?:\s[^,()]*)?\)$"
_PAIRS = (rf"\(\s*{_NUMBER}°?\s*,\s*{_NUMBER}°?\s*\)$", rf"^{_DECIMAL}\s*,\s*{_DECIMAL}$")
_SAMPLE = 1000


class _Spelling(NamedTuple):
    pattern: str
    axes: tuple[str, str]
    groups: tuple[int, int]  # of the pattern, for each axis


class Positions:
    """Splits the columns of positions among one file's features, as its first rows show them."""

    def __init__(self, name: str, features: tuple[str, ...], first: Cells, tally: Tally) -> None:
        found = {column: _spelling(first.columns[column]) for column in features}
        self._spellings = {column: each for column, each in found.items() if each}
        columns, titles = [], []
        for column, title in zip(features, tally.features, strict=False):
            if not (spelling := found[column]):
                columns.append(column)
                titles.append(title)
                continue
            is_alone = len(self._spellings) == 1 and set(spelling.axes).isdisjoint(tally.features)
            columns += [_part(column, axis) for axis in spelling.axes]
            titles += [axis if is_alone else f"{title}.{axis}" for axis in spelling.axes]
            order = ", ".join(spelling.axes[group - 1] for group in spelling.groups)
            tally.note(f"{name}: the cells of {title} were read as ({order})")
        self.features = tuple(columns)
        if self._spellings:
            tally.features = tuple(titles)

    def split(self, cells: Cells) -> Cells:
        parts = {}
        for column, (pattern, axes, groups) in self._spellings.items():
            text = as_text(cells.columns[column]).str.replace(r"(?i)^point\s+empty$", "")
            for axis, group in zip(axes, groups, strict=True):
                # A cell that does not fit stays whole, to be reported; a lone number gets a mark.
                whole = text.str.replace(r"^([-+.\d]*\d)$", "${1} ?")
                parts[_part(column, axis)] = text.str.extract(pattern, group).fill_null(whole)
        return replace(cells, columns=cells.columns | parts)


def _part(column: str, axis: str) -> str:
    return f"{column}<{axis}>"


def _spelling(column: pl.Series) -> _Spelling | None:
    if column.dtype != pl.String:
        return None
    text = as_text(column.drop_nulls())
    text = text.filter(text != "").head(_SAMPLE)
    text = text.filter(~text.str.to_lowercase().is_in(MISSING))
    for pattern in (_WKT, *_PAIRS):
        if text.str.contains(pattern).sum() * 2 <= len(text):
            continue
        first, second = (np.nanmedian(abs(as_floats(text.str.extract(pattern, i)))) for i in (1, 2))
        # Well-known text has the longitude first, and people write the latitude first.
        if pattern != _WKT and first <= 90 and second <= 180:
            return _Spelling(pattern, ("longitude", "latitude"), (2, 1))
        is_on_earth = first <= 180 and second <= 90
        return _Spelling(pattern, ("longitude", "latitude") if is_on_earth else ("x", "y"), (1, 2))
    return None
