"""Decoding the records of the points topic, whose fields the settings name."""

import math
from struct import pack
from typing import Any

import msgspec

from rfsstream.errors import InputError
from rfsstream.pipeline.batch import as_refusal
from rfsstream.pipeline.decoding.events import decode_json
from rfsstream.pipeline.decoding.fields import key_in, lookup, missing_field, number
from rfsstream.pipeline.decoding.times import digits_as_date, join_time, parse_time
from rfsstream.pipeline.events import DEFAULT_KEY, Label
from rfsstream.pipeline.limits import MAX_COUNT
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.timegrid import DAY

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
) -> tuple[list[Point], list[InputError]]:
    """The record's points; and, if it has several, why any others cannot be used.

    `key`, if given, beats the key fields. With no time field set, it is `time`, if present.
    """
    if rules.grid is None:
        raise InputError("to send single points, start the worker with --window", "not_configured")
    record = decode_json(data, _RECORDS)
    is_plain = type(record) is dict and "points" not in record and not rules.settings.points_field
    if is_plain or (several := _several(record, rules)) is None:
        assert isinstance(record, dict)
        return [_point(record, key, fallback_time, rules)], []
    points, errors = [], []
    for fields in several:
        try:
            points.append(_point(fields, key, fallback_time, rules))
        except InputError as error:
            errors.append(as_refusal(error))
    return points, errors


def one_refusal(errors: list[InputError]) -> InputError:
    """What a record's dead letter says of its points that were refused."""
    first = errors[0]
    if len(errors) == 1:
        return first
    return InputError(
        f"{len(errors):,} points were refused, the first because {first}", first.reason
    )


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
    identity, label, time = record.get("id"), record.get("label"), _time(record, rules)
    point = Point(
        key,
        str(identity) if isinstance(identity, str | int) else None,
        fallback_time if time is None else time,
        _ONE_ROW,
        label if label in ("normal", "anomalous") else None,
    )
    if names := settings.counts or settings.features:
        values = [number(lookup(record, path), path) for path in names]
        point.values = pack(f"{len(values)}d", *values)
        if math.isnan(sum(values)):
            point.lacks = next(n for n, v in zip(names, values, strict=True) if math.isnan(v))
            if time is None and not any(name.split(".")[0] in record for name in names):
                raise missing_field(point.lacks)  # nothing shows that it was meant as a point
        if settings.counts:
            _check_counts(point, values)
    return point


def _time(record: dict[str, Any], rules: Rules) -> float | None:
    paths = rules.settings.time
    if len(paths) > 1:
        parts = [_require(record, path) for path in paths]
        return parse_time(join_time(paths, parts), rules.zone, rules.frames)
    given = _require(record, paths[0]) if paths else record.get("time")
    if given is None:
        return None
    if rules.grid and rules.grid.width >= DAY and not rules.frames:
        given = digits_as_date(given, rules.grid.width)
    return parse_time(given, rules.zone, rules.frames)


def _require(record: dict[str, Any], path: str) -> Any:
    if (value := lookup(record, path)) is None:
        raise missing_field(path)
    return value


def _check_counts(point: Point, values: list[float]) -> None:
    if point.lacks:
        raise missing_field(point.lacks)
    if not all(0 <= value <= MAX_COUNT and value.is_integer() for value in values):
        raise InputError(f"counts must be whole numbers from 0 to {MAX_COUNT:g}", "bad_value")
