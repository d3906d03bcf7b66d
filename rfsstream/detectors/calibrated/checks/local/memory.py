"""How `local` lays out its block of state and its working memory.

Coordinates are in steps of the key's own axes, and arrays of points are features × points, so that
the loops over points are vectorised.
"""

from typing import NamedTuple

import numpy as np

from rfsstream.detectors.blocks import Bytes
from rfsstream.detectors.calibrated.checks.local.constants import (
    CELLS,
    DELAY,
    MOST_CENTRES,
    MOST_FEATURES,
    RADII,
    SAMPLE_SIZE,
    TRACKERS,
)
from rfsstream.detectors.calibrated.compiling import Record, Records, inlined, record, view
from rfsstream.detectors.calibrated.state import Shape

TIGHT, WIDE, GAP, TRACKED, FULL_CELL, THIN_CELL = range(6)
SCORES = 6
DIGITS = 256  # of the radix sort

HEAD = record(
    age="f4",  # windows that the sample rests on
    credit="f4",  # sample points that are due to be renewed
    held="u2",  # points in the sample
    cursor="u2",  # the slot to renew next
    turn="u4",  # windows learned from
)
AXIS = record(
    centre="f8",
    step="f8",  # 0 until the axis is set
    sample=f"{SAMPLE_SIZE}i2",
    trackers=f"{TRACKERS}i2",  # their centres
    anchors=f"{CELLS}i2",
)
TRACKER = record(
    square="f4",  # the squared radius; 0 if the tracker is free
    mass="f4",  # the sample points inside
    observed="f4",  # discounted sums
    expected="f4",
)
PARTITION = record(
    windows="f4",  # discounted sums; 0 until the cells are placed
    points="f4",
    roots=f"{CELLS}i2",  # of the shares
    loadings=f"{CELLS}i2",  # on the one factor that moves the shares together
    dispersions=f"{CELLS}i2",  # logs of the variance that is left, beside a Poisson count's
    sums=f"{CELLS}i1",  # discounted sums of standardised residuals
)
NORM = record(
    seen="f4",
    level="f4",
    excess="f4",  # the mean of the score's positive deviations
    waiting=f"{DELAY}u1",  # the scores that are not yet learned; 0 for none
)
_CELLS_AT = HEAD.itemsize
_NORMS_AT = _CELLS_AT + PARTITION.itemsize
_TRACKERS_AT = _NORMS_AT + SCORES * NORM.itemsize
_AXES_AT = -(-(_TRACKERS_AT + TRACKERS * TRACKER.itemsize) // 8) * 8

CIRCLE = record(
    score="f8",
    observed="f8",
    expected="f8",
    mass="f8",
    square="f8",
    centre=f"{MOST_FEATURES}f4",
)
TALLY = record(
    observed="f8", expected="f8", error="f8", residual="f8", variance="f8", total="f8"
)  # of a cell
# Places among the circles: the best for each score, one to try, the trackers, and the candidates.
TRIAL = SCORES
FIRST_TRACKER = TRIAL + 1
FIRST_CLUSTER = FIRST_TRACKER + TRACKERS
FIRST_GAP = FIRST_CLUSTER + MOST_CENTRES
_CIRCLES = FIRST_GAP + MOST_CENTRES
_TALLIES_AT = _CIRCLES * CIRCLE.itemsize
_MASSES_AT = _TALLIES_AT + CELLS * TALLY.itemsize
_DIGITS_AT = _MASSES_AT + 24 * RADII
_KEYS_AT = _DIGITS_AT + 8 * DIGITS


class Stored(NamedTuple):
    head: Record
    cells: Record
    norms: Records
    trackers: Records
    axes: Records


class Scan(NamedTuple):
    """The window and the sample, side by side."""

    points: Records
    sample: Records
    squares: Records  # each point's squared distance from the centre that was measured last
    nearest: Records  # and from its cell's anchor
    labels: Records  # its cell
    sample_squares: Records
    masses: Records  # for each radius
    counts: Records
    sample_counts: Records
    circles: Records
    tallies: Records


class Sorting(NamedTuple):
    keys: Records
    order: Records
    spare: Records
    digits: Records


def state_bytes(shape: Shape) -> int:
    return _AXES_AT + shape.features * AXIS.itemsize


def scratch_bytes(shape: Shape, points: int) -> int:
    return _KEYS_AT + 24 * points + 4 * (shape.features + 3) * (points + SAMPLE_SIZE)


@inlined
def open_stored(state: Bytes, features: int) -> Stored:
    return Stored(
        view(state, HEAD, 1)[0],
        view(state[_CELLS_AT:], PARTITION, 1)[0],
        view(state[_NORMS_AT:], NORM, SCORES),
        view(state[_TRACKERS_AT:], TRACKER, TRACKERS),
        view(state[_AXES_AT:], AXIS, features),
    )


@inlined
def open_sorting(scratch: Bytes, count: int) -> Sorting:
    table = view(scratch[_KEYS_AT:], np.int64, (3, count))
    return Sorting(table[0], table[1], table[2], view(scratch[_DIGITS_AT:], np.int64, DIGITS))


@inlined
def open_scan(scratch: Bytes, features: int, count: int, held: int) -> Scan:
    start = _KEYS_AT + 24 * count
    points = view(scratch[start:], np.float32, (features + 3, count))
    sample = view(scratch[start + 4 * (features + 3) * count :], np.float32, (features + 1, held))
    return Scan(
        points[:features],
        sample[:features],
        points[features],
        points[features + 1],
        points[features + 2],
        sample[features],
        view(scratch[_MASSES_AT:], np.float64, RADII),
        view(scratch[_MASSES_AT + 8 * RADII :], np.float64, RADII),
        view(scratch[_MASSES_AT + 16 * RADII :], np.float64, RADII),
        view(scratch, CIRCLE, _CIRCLES),
        view(scratch[_TALLIES_AT:], TALLY, CELLS),
    )
