"""Features that wrap around, such as a heading or a longitude.

Each key cuts the circle where it has the fewest points, and the checks see values unwrapped onto
the one period that starts at that cut. What they report is wrapped back into the user's range.
"""

import math

import numpy as np

from rfsstream.detectors.blocks import Bytes
from rfsstream.detectors.calibrated.compiling import Record, entry_point, kernel, record, view
from rfsstream.detectors.contract import EXPECTED, FEATURE, HIGH, LOW, OBSERVED
from rfsstream.stats.arrays import Bools, Floats, Ints

SECTORS = 16
MEMORY = 150.0  # windows
CROWDED = 2.0  # the cut moves once it is this many times as crowded as the best place

CIRCLE = record(
    period="f8",  # 0 until a value is seen
    cut="f8",  # where the unwrapped values start, in sectors
    windows="f4",
    has_negative="?",
    has_upper_half="?",
    shares=f"{SECTORS}f4",  # of the points in each sector, from 0 upwards
)


@kernel
def _crowding(circle: Record, cut: int) -> float:
    total = 0.0
    for offset in range(-SECTORS // 2, SECTORS // 2):
        total += circle.shares[(cut + offset) % SECTORS] / (0.25 + (offset + 0.5) ** 2)
    return total


@kernel
def _move_cut(circle: Record, tolerance: float) -> None:
    """It goes the way that passes fewer points, so that the rest keep their unwrapped values."""
    cut = int(circle.cut) if abs(circle.cut) < 1e9 else 0
    best, least = 0, _crowding(circle, cut) / tolerance
    for move in range(1, SECTORS):
        crowding = _crowding(circle, cut + move)
        if crowding < least * (1 - 1e-4):
            best, least = move, crowding
    passed = 0.0
    for offset in range(best):
        passed += circle.shares[(cut + offset) % SECTORS]
    circle.cut = cut + best - SECTORS * (passed > 0.5)


@kernel
def _learn(circle: Record, values: Floats, j: int, counts: Floats) -> None:
    for sector in range(SECTORS):
        counts[sector] = 0.0
    for i in range(len(values)):
        counts[int(values[i, j] % circle.period / circle.period * SECTORS) % SECTORS] += 1
    circle.windows = min(circle.windows + 1, MEMORY)
    for sector in range(SECTORS):
        share = counts[sector] / len(values)
        circle.shares[sector] += (share - circle.shares[sector]) / circle.windows
    _move_cut(circle, CROWDED if circle.windows > 1 else 1.0)


@kernel
def _start(circle: Record, period: float, values: Floats, j: int, counts: Floats) -> None:
    """Most of the first values stay as they are, so what a key learned without a period holds."""
    circle.period, circle.windows, circle.cut = period, 0.0, 0.0
    circle.has_negative = circle.has_upper_half = False
    _learn(circle, values, j, counts)
    cut, below = circle.cut % SECTORS, 0
    for i in range(len(values)):
        below += values[i, j] < cut / SECTORS * period
    circle.cut = cut - SECTORS * (2 * below > len(values))


@entry_point
def unwrap_batch(
    circles: tuple[Bytes, int, Ints],
    batch: tuple[Floats, Ints, Bools],
    periods: Floats,
    unwrapped: Floats,
    lowest: Floats,
    scratch: tuple[Bytes, Floats],
) -> None:
    """`circles` has the keys' rows, where their block starts, and each window's row (if any).

    `lowest` gets the start of the user's range, for each window and feature.
    """
    rows, start, row_index = circles
    all_values, offsets, learn = batch
    spare, counts = view(scratch[0], CIRCLE, 1), scratch[1]
    for at in range(len(row_index)):
        values = all_values[offsets[at] : offsets[at + 1]]
        for j in range(len(periods) if row_index[at] >= 0 and len(values) else 0):
            period, stored = periods[j], view(rows[row_index[at]][start:], CIRCLE, len(periods))
            if not period > 0 or math.isnan(values[0, j]):
                continue
            spare[0] = stored[j]
            circle, is_new = spare[0], stored[j].period != period
            if is_new:
                _start(circle, period, values, j, counts)
            cut = circle.cut / SECTORS * period
            for i in range(len(values)):
                value = values[i, j]
                circle.has_negative |= -period / 2 <= value < 0
                circle.has_upper_half |= period / 2 < value <= period
                if not cut <= value < cut + period:
                    unwrapped[offsets[at] + i, j] = cut + (value % period - cut) % period
            is_signed = circle.has_negative or not circle.has_upper_half
            lowest[at, j] = -period / 2 if is_signed else 0.0
            if learn[at]:
                if not is_new:
                    _learn(circle, values, j, counts)
                stored[j] = spare[0]


def unwrap(
    circles: tuple[Bytes, int, Ints], batch: tuple[Floats, Ints, Bools], periods: Floats
) -> tuple[Floats, Floats]:
    """The values as the checks are to see them, and the start of the user's range."""
    unwrapped, lowest = batch[0].copy(), np.full((len(batch[2]), len(periods)), np.nan)
    scratch = (np.zeros(1, CIRCLE).view(np.uint8), np.zeros(SECTORS))
    unwrap_batch(circles, batch, periods, unwrapped, lowest, scratch)
    unwrapped.flags.writeable = False
    return unwrapped, lowest


def wrap(values: Floats, lowest: Floats, periods: Floats) -> Floats:
    """Back in the user's range. Where `lowest` is NaN, a value stays as it is."""
    is_outside = (values < lowest) | (values > lowest + periods)
    return np.where(is_outside, lowest + (values - lowest) % np.where(periods, periods, 1), values)


def wrap_details(details: Floats, lowest: Floats, periods: Floats) -> None:
    """For a check that reports a feature's values. A range may then run from 170 to −170."""
    rows = np.flatnonzero(details[:, FEATURE] >= 0)
    features = details[rows, FEATURE].astype(np.int64)
    start, period = lowest[rows, features], periods[features]
    is_whole = ~np.isnan(start) & (details[rows, HIGH] - details[rows, LOW] >= period)
    details[rows[is_whole], LOW] = details[rows[is_whole], HIGH] = np.nan
    for field in (OBSERVED, EXPECTED, LOW, HIGH):
        details[rows, field] = wrap(details[rows, field], start, period)
