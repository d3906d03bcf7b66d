"""Decoding records that each hold one plain point, a column at a time.

Any other is left to `decode_points`, which is the definition, and words the errors.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np

from rfsstream.pipeline.decoding.columns import decode_each, lengths, parse_times, too_deep
from rfsstream.pipeline.decoding.events import OBJECTS
from rfsstream.pipeline.decoding.fields import lookup
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.decoding.times import digits_as_date
from rfsstream.pipeline.limits import MAX_COUNT, MAX_MAGNITUDE
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.timegrid import DAY
from rfsstream.stats.arrays import Bools, Floats

_Record = dict[str, Any]

_NOT_PLAIN: _Record = {"points": None}


def decode_plain_points(
    values: Sequence[bytes | None], keys: list[str], fallback_times: list[float], rules: Rules
) -> tuple[list[Point], list[int]]:
    """The values' points by row, and the rows that were passed over: theirs mean nothing."""
    settings = rules.settings
    if rules.grid is None or settings.points_field or len(settings.time) > 1:
        return [], list(range(len(values)))
    texts = [value or b"" for value in values]
    records = decode_each(texts, OBJECTS.decode, _NOT_PLAIN)
    fields = set[str]().union(*records)
    numbers, is_plain = _numbers(records, rules)
    times, unreadable = _times(records, fallback_times, rules)
    is_plain[unreadable + too_deep(texts, lengths(texts))] = False
    if "points" in fields:
        is_plain &= ["points" not in record for record in records]
    ids: list[str | None] = [None] * len(records)
    labels: list[Any] = ids
    if "id" in fields:
        ids = [str(i) if isinstance(i, str | int) else None for i in _field(records, "id")]
    if "label" in fields:
        labels = [t if t in ("normal", "anomalous") else None for t in _field(records, "label")]
    rows = numbers.view(f"V{8 * numbers.shape[1]}")[:, 0].tolist()
    return list(map(Point, keys, ids, times, rows, labels)), np.flatnonzero(~is_plain).tolist()


def _field(records: list[_Record], path: str) -> list[Any]:
    return list(map(lookup if "." in path else dict.get, records, repeat(path)))


def _numbers(records: list[_Record], rules: Rules) -> tuple[Floats, Bools]:
    """Each record's features or counts, and whether they are all in order."""
    names = rules.settings.counts or rules.settings.features
    numbers = np.ones((len(records), len(names) or 1))
    for place, name in enumerate(names):
        given, numbers[:, place] = _field(records, name), np.nan
        if not set(map(type, given)) <= {float, int}:
            given = [value if type(value) in (float, int) else np.nan for value in given]
        with suppress(OverflowError):
            numbers[:, place] = np.array(given, np.float64)
    if rules.settings.counts:
        are_good = (numbers >= 0) & (numbers <= MAX_COUNT) & (numbers == np.floor(numbers))
    else:
        are_good = np.abs(numbers) <= MAX_MAGNITUDE
    return numbers, are_good.all(axis=1)


def _times(
    records: list[_Record], fallbacks: list[float], rules: Rules
) -> tuple[list[Any], list[int]]:
    """Each record's time, and the rows that have none to be read."""
    paths, grid = rules.settings.time, rules.grid
    given = _field(records, paths[0] if paths else "time")
    if grid and grid.width >= DAY and not rules.frames:
        given = list(map(digits_as_date, given, repeat(grid.width)))
    times, unreadable = parse_times(given, rules.zone, rules.frames)
    if None not in times:
        return times, []
    if paths:
        return times, [row for row, time in enumerate(times) if time is None]
    pairs = zip(times, fallbacks, strict=True)
    return [fallback if time is None else time for time, fallback in pairs], unreadable
