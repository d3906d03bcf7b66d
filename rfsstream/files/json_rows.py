"""JSON and GeoJSON records as the rows of a table."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl

from rfsstream.errors import InputError
from rfsstream.files import limits
from rfsstream.files.cells import Cells, find_columns, loosely
from rfsstream.files.layout import Layout
from rfsstream.files.records import JsonRecord, flatten, parse
from rfsstream.files.tally import Tally
from rfsstream.pipeline.decoding.points import spread

_CHUNK_RECORDS = 20_000
_AXES = (("longitude", "lon", "x"), ("latitude", "lat", "y"), ("elevation", "z"))


def read_json_rows(
    name: str, batches: Iterable[list[JsonRecord]], layout: Layout, tally: Tally
) -> Iterator[Cells]:
    rows = _objects(name, chain.from_iterable(batches), layout, tally)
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
    name: str, records: Iterable[JsonRecord], layout: Layout, tally: Tally
) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, data in records:
        value = parse(data)
        if not isinstance(value, dict):
            tally.rows += 1
            tally.skip("not_json", f"{name}:{number}", "the record is not a JSON object")
        elif layout.points_field:
            try:
                points = spread(value, layout.points_field, list(layout.values))
            except InputError as error:
                tally.rows += 1
                tally.skip(error.reason, f"{name}:{number}", str(error))
            else:
                yield from ((number, flatten(point)) for point in points)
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
