"""Steps that take a whole column of records at once. Each gives what its one-by-one form would."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, tzinfo
from operator import attrgetter
from typing import Any, TypeVar

import msgspec
import numpy as np

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.dates import EPOCH_UNITS_FROM
from rfsstream.pipeline.decoding.events import check_nesting
from rfsstream.pipeline.decoding.times import parse_time
from rfsstream.pipeline.limits import MAX_NESTING, MAX_RECORD_BYTES
from rfsstream.stats.arrays import Ints

T = TypeVar("T")

_MALFORMED = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def column(rows: Sequence[object], field: str) -> list[Any]:
    return list(map(attrgetter(field), rows))


def lengths(items: Sequence[Any]) -> Ints:
    return np.fromiter(map(len, items), np.int64, len(items))


def decode_each(values: Sequence[bytes], decode: Callable[[bytes], T], failed: T) -> list[T]:
    """With `failed` for a value that is malformed, or too large to be looked at."""
    if max(map(len, values), default=0) > MAX_RECORD_BYTES:
        values = [value if len(value) <= MAX_RECORD_BYTES else b"" for value in values]
    decoded: list[T] = []
    remaining = iter(values)
    while len(decoded) < len(values):
        try:
            decoded.extend(map(decode, remaining))  # what came before a failure is kept
        except _MALFORMED:
            decoded.append(failed)
    return decoded


def too_deep(values: Sequence[bytes], unchecked: Ints) -> list[int]:
    """The rows that are nested past the limit, given how many of their bytes could be brackets."""
    found = []
    for row in np.flatnonzero(unchecked > 2 * MAX_NESTING).tolist():
        try:
            check_nesting(values[row])
        except InputError:
            found.append(row)
    return found


def parse_times(
    given: list[Any], zone: tzinfo, frames: bool
) -> tuple[list[float | None], list[int]]:
    """`parse_time` of each that is not None, and the rows for which that fails."""
    kinds = set(map(type, given))
    with suppress(ValueError, OverflowError):
        if kinds <= {float, int}:
            numbers = np.array(given, np.float64)
            units = 0 if frames else np.searchsorted(EPOCH_UNITS_FROM, abs(numbers), side="right")
            return (numbers / 1000.0**units).tolist(), []
        if kinds == {str}:
            moments = list(map(datetime.fromisoformat, given))
            if all(map(attrgetter("tzinfo"), moments)):
                return list(map(datetime.timestamp, moments)), []
    times: list[float | None] = [None] * len(given)
    failed = []
    for row, time in enumerate(given):
        if time is not None:
            try:
                times[row] = parse_time(time, zone, frames)
            except InputError:
                failed.append(row)
    return times, failed


def as_ids(given: list[str | int | None]) -> list[str]:
    """Empty where none is given."""
    if set(map(type, given)) == {str}:
        return given  # type: ignore[return-value]
    return ["" if each is None else str(each) for each in given]
