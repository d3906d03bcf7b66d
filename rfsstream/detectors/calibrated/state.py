"""The blocks of state that the checks share. Each check declares its own block beside its code.

A *channel* is one summary of a window that has a forecast: each series of counts (points have one
series), then each feature's mean, then the spread, then the farthest point. A key has two
*baselines*, each a row of channels and a covariance matrix: the one in use, and a candidate to
replace it.
"""

from typing import NamedTuple

import numpy as np

from rfsstream.detectors.blocks import Block, Bytes
from rfsstream.detectors.calibrated.compiling import Record, Records, inlined, record, view
from rfsstream.detectors.contract import Kind
from rfsstream.stats.arrays import Floats, Ints
from rfsstream.stats.recalibration import BINS

CURRENT, CANDIDATE = range(2)
FIRST_FEATURE, SPREAD, FARTHEST = 1, -2, -1  # places among the channels

KEY = record(
    filled="f8",  # windows learned from that were not empty
    ready="f8",  # 1 once warm-up is over
    turn="f8",  # counts windows up to DRIFT_STRIDE
    run="f8",  # unusual windows in a row
    run_filled="f8",  # how many of them were not empty
    run_abrupt="f8",  # how many were unusual even without the cumulative checks
    abrupt="f8",  # 1 if the last window was such a one
    run_p="f8",  # the first window's p-value, held back from recalibration until the run ends
    dormant="f8",  # 1 while silence is the accepted state
    clocked="f8",  # 1 once a window has come with a time
    origin="f8",  # the time at which the first season began
    latest="f8",  # the last window's time
    step="f8",  # the time between windows; 0 until known
    p_value_counts=f"{BINS}f4",  # for recalibration
)

CHANNEL = record(
    seen="f8",  # windows learned from
    level="f8",
    squared_error="f8",  # the mean squared error of the forecasts
    sampling="f8",  # the mean of what sampling alone adds to that error
    excess_scale="f8",  # the mean of what the rest of the error scales with
    mean_profile="f8",  # counts: the mean of the seasonal profile
    within_variance="f8",  # features: the variance within a window
    mean_log_count="f8",  # the farthest point: the mean log of the points that it was among
    age="f4",  # windows that the level rests on: fewer than `seen` after a drift
    support="f4",  # the sample weight behind the covariance (first feature) or the spread
)

SLOT = record(
    visits="i2",
    outlier_run="i2",  # visits in a row whose count was far from `value`, on the same side
    value="f4",  # a count, or a feature's offset from its level
    outlier_gap="f4",  # how far those counts were, on average
    dispersion="f4",  # how much more the count varies here than elsewhere: 0 for no more
)

# The regression of a feature's deviations on the seasonal offsets that forecast them.
SHRINKAGE = record(covariance="f8", variance="f8")


class Shape(NamedTuple):
    """What the size of a key's state depends on."""

    series: int
    features: int  # 0 for counts
    slots: int  # places in the season

    @classmethod
    def of(cls, kind: Kind, dimension: int, slots: int) -> "Shape":
        return cls(1, dimension, slots) if kind == "points" else cls(dimension, 0, slots)

    @property
    def channels(self) -> int:
        return self.series + self.features + 2


class State(NamedTuple):
    """Views of one key's shared blocks."""

    key: Record
    channels: Records  # baselines × channels
    covariances: Floats  # baselines × the lower triangle, row by row
    slots: Records  # places in the season × (series and features)
    shrinkage: Records  # for each feature


def shared_blocks(shape: Shape) -> list[Block]:
    """In the order of `State`."""
    series, features, slots = shape
    return [
        Block("key", 1, KEY),
        Block("channels", 1, CHANNEL, 2 * shape.channels),
        Block("covariances", 1, np.dtype(np.float64), features * (features + 1)),
        Block("slots", 1, SLOT, slots * (series + features)),
        Block("shrinkage", 1, SHRINKAGE, features if slots else 0),
    ]


@inlined
def open_state(row: Bytes, starts: Ints, shape: Shape) -> State:
    """`starts` says where each of `shared_blocks` lies in the row."""
    series, features, slots = shape
    return State(
        view(row[starts[0] :], KEY, 1)[0],
        view(row[starts[1] :], CHANNEL, (2, series + features + 2)),
        view(row[starts[2] :], np.float64, (2, features * (features + 1) // 2)),
        view(row[starts[3] :], SLOT, (slots, series + features)),
        view(row[starts[4] :], SHRINKAGE, features if slots else 0),
    )
