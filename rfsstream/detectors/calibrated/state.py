"""The blocks of state that the checks share. Each check declares its own block beside its code.

A *channel* is one summary of a window that has a forecast: each series of counts (points have one
series), then each feature's mean, then the spread, then the farthest point. A model has two
*baselines*, each a row of channels and a covariance matrix: the one in use, and a candidate to
replace it.
"""

from typing import NamedTuple

import numpy as np

from rfsstream.detectors.blocks import Block, Bytes
from rfsstream.detectors.calibrated.compiling import Record, Records, inlined, record, view
from rfsstream.detectors.calibrated.constants import USUAL_SLOTS
from rfsstream.detectors.calibrated.forecast.choice import COMPARISON
from rfsstream.detectors.calibrated.forecast.smoothers import SMOOTHERS
from rfsstream.detectors.contract import Kind
from rfsstream.stats.arrays import Floats
from rfsstream.stats.recalibration import BINS

CURRENT, CANDIDATE = range(2)
FIRST_FEATURE, SPREAD, FARTHEST = 1, -2, -1  # places among the channels

KEY = record(
    filled="f8",  # windows learned from that were not empty
    origin="f8",  # the time at which the first season began
    latest="f8",  # the last window's time
    step="f8",  # the time between windows; 0 until known
    run_p="f8",  # the first window's p-value, held back from recalibration until the run ends
    run_peak="f8",  # a count's error when that last grew by much, in standard deviations
    ready="f4",  # 1 once warm-up is over
    clocked="f4",  # 1 once a window has come with a time
    dormant="f4",  # 1 while silence is the accepted state
    alarming="f4",  # 1 if the last window alarmed, or would have but for the settings
    alarmed="f4",  # 1 if it did
    run="f4",  # unusual windows in a row
    run_filled="f4",  # how many of them were not empty
    run_abrupt="f4",  # how many were unusual without the evidence of many windows
    run_alarms="f4",  # how many alarmed, or would have
    run_growth="f4",  # the run's length at that time
    last_side="f4",  # the check and direction that were most unusual in the last window
    last_nearness="f4",  # how near they came to alarming, from 0 to 1
    last_error="f4",  # of the count's forecast, in standard deviations
    error_products="f4",  # the recent sum of each such error times the one before
    error_squares="f4",  # and of their squares
    repeats="2f4",  # how often, lately, a window has repeated the last: up and down
    p_value_counts=f"{BINS}f4",  # for recalibration
)

CHANNEL = record(
    level="f8",
    squared_error="f8",  # the mean squared error of the forecasts
    mean_profile="f8",  # counts: the mean of the seasonal profile
    within_variance="f8",  # features: the variance within a window
    seen="f4",  # windows learned from
    age="f4",  # windows that the level rests on: fewer than `seen` after a drift
    sampling="f4",  # the mean of what sampling alone adds to the squared error
    excess_scale="f4",  # the mean of what the rest of it scales with
    mean_log_count="f4",  # the farthest point: the mean log of the points that it was among
    support="f4",  # the sample weight behind the covariance (first feature) or the spread
)

COUNT_SLOT = record(
    visits="i2",
    outlier_run="i2",  # visits in a row whose count was far from `value`, on the same side
    value="f4",  # the usual count, over what the level and any shorter seasons expect
    outlier_gap="f4",  # how far those counts were, on average
    dispersion="f4",  # how much more the count varies here than elsewhere: 0 for no more
)
FEATURE_SLOT = record(visits="f4", offset="f4")

# The regression of a feature's deviations on the seasonal offsets that forecast them.
SHRINKAGE = record(covariance="f8", variance="f8")

# Where one model's shared blocks start in a key's row, and how many slots it has.
PLACES = record(
    key="i8",
    channels="i8",
    smoothers="i8",
    covariances="i8",
    count_slots="i8",
    feature_slots="i8",
    shrinkage="i8",
    comparisons="i8",
    slots="i8",
)


class Shape(NamedTuple):
    series: int
    features: int  # 0 for counts

    @classmethod
    def of(cls, kind: Kind, dimension: int) -> "Shape":
        return cls(1, dimension) if kind == "points" else cls(dimension, 0)

    @property
    def channels(self) -> int:
        return self.series + self.features + 2


class State(NamedTuple):
    """Views of one model's shared blocks."""

    key: Record
    channels: Records  # baselines × channels
    smoothers: Records  # baselines × (series and features)
    covariances: Floats  # baselines × the lower triangle, row by row
    slots: Records  # places in the season × series
    feature_slots: Records  # places in the season, perhaps fewer × features
    shrinkage: Records  # for each feature


def shared_blocks(shape: Shape, slots: int) -> list[Block]:
    """For a model with this many places in its season, or with no season."""
    series, features = shape
    return [
        Block("key", 1, KEY),
        Block("channels", 1, CHANNEL, 2 * shape.channels),
        Block("smoothers", 1, SMOOTHERS, 2 * (series + features)),
        Block("covariances", 1, np.dtype(np.float64), features * (features + 1)),
        Block("count_slots", 1, COUNT_SLOT, slots * series),
        Block("feature_slots", 1, FEATURE_SLOT, min(slots, USUAL_SLOTS) * features),
        Block("shrinkage", 1, SHRINKAGE, features if slots else 0),
        Block("comparisons", 1, COMPARISON, series + features if slots else 0),
    ]


@inlined
def open_state(row: Bytes, places: Record, shape: Shape) -> State:
    series, features = shape
    return State(
        view(row[places.key :], KEY, 1)[0],
        view(row[places.channels :], CHANNEL, (2, series + features + 2)),
        view(row[places.smoothers :], SMOOTHERS, (2, series + features)),
        view(row[places.covariances :], np.float64, (2, features * (features + 1) // 2)),
        view(row[places.count_slots :], COUNT_SLOT, (places.slots, series)),
        view(row[places.feature_slots :], FEATURE_SLOT, (min(places.slots, USUAL_SLOTS), features)),
        view(row[places.shrinkage :], SHRINKAGE, features if places.slots else 0),
    )
