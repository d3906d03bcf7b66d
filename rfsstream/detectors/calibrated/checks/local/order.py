"""A window's points in Morton order, which depends on where they lie and not on how they came.

Evenly spaced ranks in this order are a stratified sample of the window.
"""

from rfsstream.detectors.calibrated.checks.local.memory import DIGITS, Sorting
from rfsstream.detectors.calibrated.compiling import Records, kernel

_BITS = 16  # of a coordinate
_MORTON_BITS, _HASH_BITS = 28, 20  # the hash orders different points that share a Morton cell
_FEW = 128  # up to here, counting the smaller keys is quicker than a radix sort


@kernel
def _make_keys(points: Records, sorting: Sorting) -> None:
    keys, hashes, features = sorting.keys, sorting.spare, len(points)
    for i in range(len(keys)):
        keys[i] = hashes[i] = 0
    for j in range(features):
        row = points[j]
        for i in range(len(keys)):
            sorting.order[i] = coordinate = int(row[i]) + (1 << _BITS - 1)
            hashes[i] = (hashes[i] * 648_055 + coordinate) & ((1 << _HASH_BITS) - 1)
        for level in range(min((_MORTON_BITS - j + features - 1) // features, _BITS)):
            source, target = _BITS - 1 - level, _HASH_BITS + _MORTON_BITS - 1 - level * features - j
            for i in range(len(keys)):
                keys[i] |= (sorting.order[i] >> source & 1) << target
    for i in range(len(keys)):
        keys[i] |= hashes[i]


@kernel
def _sort_by_digit(sorting: Sorting, source: Records, target: Records, shift: int) -> None:
    keys, digits = sorting.keys, sorting.digits
    for digit in range(DIGITS):
        digits[digit] = 0
    for i in range(len(keys)):
        digits[keys[i] >> shift & DIGITS - 1] += 1
    start = 0
    for digit in range(DIGITS):
        digits[digit], start = start, start + digits[digit]
    for i in range(len(keys)):
        digit = keys[source[i]] >> shift & DIGITS - 1
        target[digits[digit]] = source[i]
        digits[digit] += 1


@kernel
def sort_points(points: Records, sorting: Sorting) -> None:
    """Fill in `sorting.order`, in linear time."""
    _make_keys(points, sorting)
    keys, order = sorting.keys, sorting.order
    if len(keys) <= _FEW:
        for i in range(len(keys)):
            keys[i] = keys[i] * _FEW + i
        for i in range(len(keys)):
            rank, key = 0, keys[i]
            for k in range(len(keys)):
                rank += keys[k] < key
            order[rank] = i
        return
    for i in range(len(keys)):
        order[i] = i
    for shift in range(0, _MORTON_BITS + _HASH_BITS, 16):
        _sort_by_digit(sorting, order, sorting.spare, shift)
        _sort_by_digit(sorting, sorting.spare, order, shift + 8)
