"""Messages as a table, with a column for each of their fields."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import msgspec
import msgspec.inspect
import narwhals.stable.v2 as nw
import polars as pl

from rfsstream.pipeline.messages import Score

_TYPES: dict[Any, Any] = {
    msgspec.inspect.BoolType: pl.Boolean,
    msgspec.inspect.IntType: pl.Int64,
    msgspec.inspect.FloatType: pl.Float64,
    msgspec.inspect.StrType: pl.String,
    msgspec.inspect.LiteralType: pl.String,
}
_encode_lines = msgspec.json.Encoder().encode_lines


def to_table(
    messages: Sequence[Score], kind: type[Score], library: nw.Implementation, frames: bool
) -> Any:
    """Nested fields, such as `checks`, are structs, or dicts in pandas."""
    flat, nested = {}, {}
    for field in msgspec.inspect.type_info(kind).fields:  # type: ignore[attr-defined]
        values = list(map(attrgetter(field.name), messages))
        if field.name == "time":
            dtype: Any = pl.Float64 if frames else pl.Datetime("us", "UTC")
            flat["time"] = pl.Series(values, dtype=dtype)
        elif dtype := _TYPES.get(type(_without_none(field.type))):
            flat[field.name] = pl.Series(values, dtype=dtype)
        else:
            nested[field.name] = values
    order = list(kind.__struct_fields__)
    if library.is_pandas_like():
        columns = {name: column.to_numpy() for name, column in flat.items()}
        columns |= {name: msgspec.to_builtins(values) for name, values in nested.items()}
        table = library.to_native_namespace().DataFrame(columns)[order]
        return table if frames else table.assign(time=table["time"].dt.tz_localize("UTC"))
    whole = pl.DataFrame(flat | {name: _structs(each) for name, each in nested.items()})[order]
    return whole.to_arrow() if library.is_pyarrow() else whole


def _without_none(info: Any) -> Any:
    while isinstance(info, msgspec.inspect.Metadata | msgspec.inspect.UnionType):
        info = info.type if isinstance(info, msgspec.inspect.Metadata) else info.types[0]
    return info


def _structs(values: list[Any]) -> pl.Series:
    if not any(values):
        return pl.Series([None] * len(values))
    lines = _encode_lines([{"value": value or None} for value in values])
    return pl.read_ndjson(lines, infer_schema_length=None)["value"]
