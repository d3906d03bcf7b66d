"""Reading many JSON arrays of points into one array of floats, with no Python object for each."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from rfsstream.stats.arrays import Floats, Ints
from rfsstream.stats.compiling import compiled

Text = NDArray[np.uint8]

IRREGULAR = -1  # in place of a dimension

_OPEN, _CLOSE, _COMMA, _SPACE, _MINUS, _POINT, _ZERO, _NINE = b"[], -.09"
# A whole number of so many digits is an exact float, as is ten to that power. So their quotient is
# rounded once, and correctly (Clinger, 1990). Other numbers are left to msgspec.
_EXACT_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])
_decode_numbers = msgspec.json.Decoder(list[float]).decode


def read_arrays(texts: Sequence[msgspec.Raw], lengths: Ints) -> tuple[Floats, Ints, Ints]:
    """From valid JSON values: all their numbers, how many each has, and each one's dimension.

    A value that is neither a list of numbers nor a list of equally long lists of numbers is
    `IRREGULAR`, and adds none.
    """
    text = np.frombuffer(b"".join(texts), np.uint8)
    values, sizes, dimensions, inexact = _scan(text, lengths)
    if len(inexact):
        try:
            values[np.isnan(values)] = _decode_numbers(b"[%b]" % inexact[:-1].tobytes())
        except msgspec.DecodeError:  # a number too large for a float
            values, sizes[:], dimensions[:] = values[:0], 0, IRREGULAR
    return values, sizes, dimensions


@compiled
def _scan(text: Text, lengths: Ints) -> tuple[Floats, Ints, Ints, Text]:
    """A number that is not read here is NaN, and is copied to the last result, with a comma."""
    values, inexact = np.empty(len(text) // 2), np.empty(len(text), np.uint8)
    sizes, dimensions = np.zeros(len(lengths), np.int64), np.full(len(lengths), IRREGULAR)
    start = total = copied = 0
    for index, length in enumerate(lengths):
        if length and text[start] == _OPEN:
            own = text[start : start + length]
            dimensions[index], sizes[index], more = _scan_one(own, values[total:], inexact[copied:])
            total, copied = total + sizes[index], copied + more
        start += length
    return values[:total], sizes, dimensions, inexact[:copied]


@compiled
def _scan_one(text: Text, values: Floats, inexact: Text) -> tuple[int, int, int]:
    """Returns the dimension, the count of numbers, and the bytes copied."""
    depth, rows, count, dimension, loose, copied, at = 0, 0, 0, 0, 0, 0, 0
    while at < len(text):
        char = text[at]
        if char == _MINUS or _ZERO <= char <= _NINE:
            values[count], end = _read_number(text, at)
            if np.isnan(values[count]):
                end = at
                while text[end] != _COMMA and text[end] != _CLOSE:
                    inexact[copied] = text[end]
                    copied, end = copied + 1, end + 1
                inexact[copied] = _COMMA
                copied += 1
            at, count, loose = end, count + 1, loose + (depth == 1)
            continue
        if char == _OPEN:
            depth += 1
        elif char == _CLOSE:
            if depth == 2:
                rows, dimension = rows + 1, dimension or count
                if count != rows * dimension or not dimension:
                    return IRREGULAR, 0, 0
            depth -= 1
        if depth > 2 or (char > _SPACE and char != _OPEN and char != _CLOSE and char != _COMMA):
            return IRREGULAR, 0, 0
        at += 1
    if loose and rows:
        return IRREGULAR, 0, 0
    return 1 if loose else dimension, count, copied


@compiled
def _read_number(text: Text, start: int) -> tuple[float, int]:
    """The number and its end, or NaN if it is long, has an exponent or is a negative zero."""
    is_negative = text[start] == _MINUS
    at = start + is_negative
    whole, digits, decimals = 0.0, 0, 0
    while _ZERO <= text[at] <= _NINE:
        whole, at, digits = 10 * whole + (text[at] - _ZERO), at + 1, digits + 1
    if text[at] == _POINT:
        at += 1
        while _ZERO <= text[at] <= _NINE:
            whole, at, decimals = 10 * whole + (text[at] - _ZERO), at + 1, decimals + 1
    has_exponent = text[at] > _NINE and text[at] != _CLOSE
    if has_exponent or digits + decimals > _EXACT_DIGITS or (is_negative and not whole):
        return np.nan, at
    return (1 - 2 * is_negative) * whole / _POWERS_OF_TEN[decimals], at
