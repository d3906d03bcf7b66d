"""The layout of a key's state, and of the kernel's working memory.

Everything that is watched is a *channel*: one for each series of counts (points have one series),
then one for each feature's mean, then the spread, then the farthest point. A key has two
*baselines*, each a row of channels and a covariance matrix: the one in use, and a candidate to
replace it.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfsstream.detectors.contract import Kind
from rfsstream.detectors.rows import stack_rows
from rfsstream.errors import StateError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.rate_audit import RUNGS
from rfsstream.stats.tail_bank import LAWS

Record = Any  # compiled code reads a record's fields as attributes
Records = NDArray[Any]

VERSION = 1

WARM_UP_WINDOWS = 8  # that are not empty
WARM_UP_SEASONS = 2

CHECKS = 5
COUNT, LOCATION, SPREAD, OUTLIER, DRIFT = range(CHECKS)
CURRENT, CANDIDATE = range(2)
SPREAD_CHANNEL, OUTLIER_CHANNEL = -2, -1


def _record(*names: str, kind: str = "f8") -> list[Any]:
    return [(name, kind) for name in names]


KEY = np.dtype(
    _record(
        "filled",  # windows learned from that were not empty
        "ready",  # 1 once warm-up is over
        "turn",  # counts windows, so that the drift's tail can learn from every few
        "old_drift",  # the drift's surprise at the last turn, learned from at the next
        "run",  # surprising windows in a row
        "run_filled",  # how many of them were not empty
        "run_abrupt",  # how many were surprising even without the drift check
        "abrupt",  # 1 if the last window was such a one
        "run_p",  # the first window's p-value, held back from the audit until the run ends
        "dormant",  # 1 while silence is the accepted state
        "busy",  # recent windows in which several points were expected
        "gaps",  # how many of those were empty
        "silence",  # empty windows in a row among them
        "clocked",  # 1 once a window has come with a time
        "origin",  # the time at which the first season began
        "latest",  # the last window's time
        "step",  # the time between windows; 0 until known
    )
    + _record("run_surprises", kind=f"{DRIFT}f4")  # held back likewise; −1 for none
    + _record("audit", kind=f"{RUNGS}f4")
)

CHANNEL = np.dtype(
    _record(
        "seen",  # windows learned from
        "mean",
        "error",  # the mean squared error of the forecasts
        "sampling",  # the mean of what sampling alone adds to that error
        "size",  # the mean of what the rest of the error scales with
        "inner",  # counts: the mean seasonal profile. Features: the variance within a window
        "echo",  # the mean product of a seasonal offset and the deviation that it forecast
        "echo_size",  # the mean square of that offset
    )
    + _record(
        "age",  # windows that the mean rests on: fewer than `seen` after a drift
        "support",  # the first count: the points behind the covariance. Spread: behind `inner`
        "drift",  # a moving average of standardised errors
        "persistence",  # the mean product of such an error and the drift before it
        "waiting",  # `persistence` a few windows ago
        "settled",  # and a few before that: a shift under way must not explain itself away
        kind="f4",
    )
)

SLOT = np.dtype(
    _record(
        "visits",
        "strays",  # visits in a row whose count was far from `value`, on the same side
        kind="i2",
    )
    + _record(
        "value",  # a count, or a feature's offset from its mean
        "stray",  # how far those counts were, on average
        "wobble",  # how much more the count varies here than elsewhere: 0 for no more
        kind="f4",
    )
)

# One channel in one window, against one baseline.
READING = np.dtype(
    _record(
        "error",  # observed less expected
        "expected",
        "variance",  # of the error
        "inflation",  # the factor in that variance that comes from not knowing the mean
        "wobble",  # counts: the factor in it that comes from the place in the season
        "sampling",
        "df",
        "z",  # the error as a standard normal
        "limit",  # the largest error, in this direction, that is learned from in full
        "effect",  # the size of the error in the user's units; for counts, over the expected
        "unit",  # the effect of an error of 1
        "drift",  # the channel's drift, with this window
        "drift_z",
        "push",  # what this window adds to the drift
        "profile",  # counts: the season's part in `expected`. Outlier: log of the count
        "pivot",  # features: the variance that earlier features leave unexplained
        "floor",  # features: a variance below this is rounding
        "shift",  # features: the window's mean less `expected`
        "scatter",  # features: the window's variance. Spread: its ratio to the usual
    )
    + _record("measured", "judged", "varies", "one_tailed", kind="?"),
    align=True,
)

RULES = np.dtype(
    _record(
        "alpha",
        "season",  # 0 for none
        "window",  # 0 if unknown
        "count_side",  # +1 or −1 for a one-sided count, else 0
        "min_count_change",
        "min_feature_change",
        "rebaseline_after",  # 0 to choose by the season
    )
    + _record("enabled", kind=f"{CHECKS}u1")
    + _record("filtered", "tabular", kind="?"),  # some alarms are unwanted; the kind is `counts`
    align=True,
)


class State(NamedTuple):
    """One key's state; or a batch's, with the key as a further, first axis of each array."""

    keys: Record
    tails: NDArray[np.float32]  # checks × laws
    channels: Records  # baselines × channels
    covariances: Floats  # baselines × the lower triangle, row by row
    slots: Records  # places in the season × (series and features)


class Window(NamedTuple):
    values: Floats
    exposure: float
    empty: bool
    slot: int  # its place in the season
    period: float  # the windows in a season


class Workspace(NamedTuple):
    """Working memory, made once for a batch."""

    series: int
    readings: Records  # baselines × channels
    factor: Floats  # L in covariance = L D Lᵀ
    residuals: Floats  # points × features: L⁻¹ (point − expected)
    pulls: Floats  # for each point, the factor that pulls it in if it is far out
    surprises: Floats  # for each check; NaN if it cannot be made
    wanted: Floats  # the same, without what the settings rule out
    p_values: Floats


class Shape(NamedTuple):
    series: int
    features: int
    slots: int

    @classmethod
    def of(cls, kind: Kind, dimension: int, slots: int) -> "Shape":
        return cls(1, dimension, slots) if kind == "points" else cls(dimension, 0, slots)

    @property
    def channels(self) -> int:
        return self.series + self.features + 2

    def parts(self) -> list[tuple[np.dtype[Any], tuple[int, ...]]]:
        """The type and shape of each of `State`'s arrays, for one key."""
        return [
            (KEY, ()),
            (np.dtype(np.float32), (CHECKS, LAWS)),
            (CHANNEL, (2, self.channels)),
            (np.dtype(np.float64), (2, self.features * (self.features + 1) // 2)),
            (SLOT, (self.slots, self.series + self.features)),
        ]

    def workspace(self, most_points: int) -> Workspace:
        return Workspace(
            self.series,
            np.zeros((2, self.channels), READING),
            np.zeros((self.features, self.features)),
            np.empty((most_points, self.features)),
            np.empty(most_points),
            *(np.empty(CHECKS) for _ in range(3)),
        )


class RowCodec:
    """Splits rows of floats into `State`'s typed arrays, and joins them again."""

    def __init__(self, shape: Shape) -> None:
        self._parts = shape.parts()
        widths = [kind.itemsize * int(np.prod(size)) // 8 for kind, size in self._parts]
        edges = np.cumsum([0, *widths]).tolist()
        self._columns = [slice(start, end) for start, end in pairwise(edges)]
        self.width: int = edges[-1]

    def rows(self, states: list[bytes]) -> Floats:
        rows = stack_rows(states, self.width)
        # Two finite 32-bit numbers never make a 64-bit one that is not, so this test serves both.
        if not (set(map(len, states)) <= {0, 8 * self.width} and np.isfinite(rows).all()):
            raise StateError("a key's state is damaged, or is not the calibrated detector's")
        return rows

    def split(self, rows: Floats) -> State:
        return State(
            *(
                np.frombuffer(rows[:, columns].flatten(), kind).reshape(len(rows), *size)
                for (kind, size), columns in zip(self._parts, self._columns, strict=True)
            )
        )

    def join(self, state: State, rows: Floats) -> None:
        parts: tuple[Any, ...] = state
        for part, columns in zip(parts, self._columns, strict=True):
            rows[:, columns] = np.frombuffer(part, np.float64).reshape(rows[:, columns].shape)
        # No input is known to overflow. If one does, its key warms up again: stored as it is, the
        # row would count as damaged, and one key's data would stop the whole worker.
        rows[~np.isfinite(rows).all(axis=1)] = 0
