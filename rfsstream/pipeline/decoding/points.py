"""Decoding the records of the points topic, whose fields the settings name."""

import math
from struct import pack
from typing import Any

import msgspec

from rfsstream.errors import InputError
from rfsstream.pipeline.batch import as_refusal
from rfsstream.pipeline.decoding.events import decode_json
from rfsstream.pipeline.decoding.fields import key_in, lookup, missing_field, number
from rfsstream.pipeline.decoding.times import join_time, parse_time
from rfsstream.pipeline.events import DEFAULT_KEY, Label
from rfsstream.pipeline.limits import MAX_COUNT
from rfsstream.pipeline.settings.rules import Rules

_RECORDS = msgspec.json.Decoder(dict[str, Any] | list[dict[str, Any]])
_ONE_ROW = pack("d", 1)


class Point(msgspec.Struct, gc=False):
    """A point, or a row of counts, on its way into a window."""

    key: str
    id: str | None
    time: float
    values: bytes  # float64
    label: Label | None = None
    refusal: InputError | None = None  # set by the pipeline
    lacks: str | None = None  # the first feature that it has no value for, and that is NaN


def decode_points(
    data: bytes | None, key: str | None, fallback_time: float, rules: Rules
) -> list[Point | InputError]:
    """Each of the record's points, or why it cannot be used.

    `key`, if given, beats the key fields. With no time field set, it is `time`, if present.
    """
    if rules.grid is None:
        raise InputError("to send single points, start the worker with --window", "not_configured")
    record = decode_json(data, _RECORDS)
    if (several := _several(record, rules)) is None:
        assert isinstance(record, dict)
        return [_point(record, key, fallback_time, rules)]
    points: list[Point | InputError] = []
    for fields in several:
        try:
            points.append(_point(fields, key, fallback_time, rules))
        except InputError as error:
            points.append(as_refusal(error))
    return points


def decode_point(data: bytes | None, key: str | None, fallback_time: float, rules: Rules) -> Point:
    """The point of a record that holds exactly one, with all its features."""
    if not rules.settings.features or rules.settings.counts:
        raise InputError(
            "to send single points, start the worker with --features and --window", "not_configured"
        )
    match decode_points(data, key, fallback_time, rules):
        case [Point() as point]:
            if point.lacks:
                raise missing_field(point.lacks)
            return point
    raise InputError("send one point a record")


def spread(record: dict[str, Any], field: str, features: list[str]) -> list[dict[str, Any]]:
    """The points in a record's array, each with the record's other fields beneath its own."""
    points = lookup(record, field)
    if not isinstance(points, list):
        if points is None:
            raise missing_field(field)
        raise InputError(f"the field {field!r} must be an array of points")
    # The record's id is not a point's: two points with one id and time are taken for a retry.
    shared = {name: value for name, value in record.items() if name not in (field, "id")}
    return [shared | _as_object(point, features) for point in points]


def _as_object(point: Any, features: list[str]) -> dict[str, Any]:
    if isinstance(point, dict):
        return point
    values = point if isinstance(point, list) else [point]
    if features and len(values) != len(features):
        raise InputError("give every point a value for each of the features", "ragged_points")
    return dict(zip(features, values, strict=False))


def _several(record: Any, rules: Rules) -> list[dict[str, Any]] | None:
    if isinstance(record, list):
        return record
    field, names = rules.settings.points_field, rules.features
    if field is None:
        if not isinstance(record.get("points"), list):
            return None
        field = "points"
        if not names or lookup(record, names[0]) is not None:
            return None
    elif names and lookup(record, field) is None and lookup(record, names[0]) is not None:
        return None
    return spread(record, field, names)


def _point(record: dict[str, Any], key: str | None, fallback_time: float, rules: Rules) -> Point:
    settings = rules.settings
    if key is None:
        key = key_in(record, rules.key_fields) or DEFAULT_KEY
    identity, label = record.get("id"), record.get("label")
    point = Point(
        key,
        str(identity) if isinstance(identity, str | int) else None,
        _time(record, fallback_time, rules),
        _ONE_ROW,
        label if label in ("normal", "anomalous") else None,
    )
    if names := settings.counts or settings.features:
        values = [number(lookup(record, path), path) for path in names]
        point.values = pack(f"{len(values)}d", *values)
        if math.isnan(sum(values)):
            point.lacks = next(n for n, v in zip(names, values, strict=True) if math.isnan(v))
        if settings.counts:
            _check_counts(point, values)
    return point


def _time(record: dict[str, Any], fallback_time: float, rules: Rules) -> float:
    paths = rules.settings.time
    parts = [lookup(record, path) for path in paths] or [record.get("time")]
    if None in parts:
        if paths:
            raise missing_field(paths[parts.index(None)])
        return fallback_time
    window = rules.grid.width if rules.grid and not rules.frames else 0
    return parse_time(join_time(paths, parts, window), rules.zone, rules.frames)


def _check_counts(point: Point, values: list[float]) -> None:
    if point.lacks:
        raise missing_field(point.lacks)
    if not all(0 <= value <= MAX_COUNT and value.is_integer() for value in values):
        raise InputError(f"counts must be whole numbers from 0 to {MAX_COUNT:g}", "bad_value")
