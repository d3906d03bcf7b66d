"""What a detector is given, and what it must give back.

A detector scores windows in batches, against one state (bytes) for each key. It promises that:

- a key's results depend on that key's windows alone, in order, and not on how they are batched
  (to the bit), on the order of points (to rounding), on restarts or on the clock;
- a window whose `learn` flag is false leaves the state as it was;
- state does not grow with the length of the stream;
- every scored window gets a p-value in [0, 1], and no result is infinite.

`tests/detectors/test_contract.py` holds every registered detector to this.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, TypeVar

import msgspec
import numpy as np

from rfsstream.stats.arrays import Bools, Floats, Ints

Kind = Literal["points", "counts", "density"]
KINDS: tuple[Kind, ...] = ("points", "counts", "density")

# The mean month, in seconds. A length of time that is a whole number of these is on the calendar.
MONTH = 2_629_746.0

# Values of `Findings.status`. A DEFERRED window was not looked at: it is to be offered again
# once `Detector.train` has run on its key's state.
WARMING_UP, SCORED, DEFERRED = range(3)

# The last axis of `Findings.checks`. FEATURE is a column of the values; DIRECTION is +1 or -1.
P_VALUE, OBSERVED, EXPECTED, LOW, HIGH, FEATURE, DIRECTION = range(7)
CHECK_FIELDS = 7


@dataclass(frozen=True, slots=True)
class Batch:
    """Windows of one kind and dimension, from any number of keys, in order within each key.

    Window `i` is `values[offsets[i]:offsets[i + 1]]`: a row for each point, or a single row of
    counts or of density values. Until a key has shown a point its dimension is unknown, and its
    empty windows come in batches of dimension 0. Values are finite and at most 1e100 in size;
    counts are whole, and counts and densities are not negative. Only a detector that
    `takes_missing_features` is given NaN: for a feature that is missing from a whole window.
    """

    kind: Kind
    values: Floats  # read-only
    offsets: Ints
    key_index: Ints  # window i belongs to the key whose state is states[key_index[i]]
    learn: Bools
    local_time: Floats  # the window's time in seconds, on the user's wall clock; NaN if unknown
    exposure: Floats  # its length over the usual length: 23/24 on the day that clocks go forward
    periods: tuple[float, ...] = ()  # empty, or one for each feature: 0 where it does not wrap

    def __len__(self) -> int:
        return len(self.key_index)

    @property
    def dimension(self) -> int:
        return int(self.values.shape[1])


@dataclass(frozen=True, slots=True)
class Findings:
    """A detector's results, one row for each window of the batch.

    In `checks`, NaN means "none": a check without a p-value is left out of the score, and so is
    any other NaN field. Every field costs time to publish, so fill in more than the p-value only
    for the count and in windows that alarm.

    `regions` says where, for the check that `locates`: by row, the centre and the radius of an
    ellipsoid, each with a value for each feature in its units. Give one only in windows that
    alarm and in which that check is itself unusual, whichever check is the cause.
    """

    status: Ints
    statistic: Floats
    p_value: Floats
    cause: Ints  # the check most responsible, as an index into `Detector.checks`
    checks: Floats  # windows × checks × CHECK_FIELDS
    rebaselined: Bools  # with this window, the key took a new level as its normal one
    notes: dict[int, str] = field(default_factory=dict)  # why a window is still warming up
    overflowed: list[int] = field(default_factory=list)  # places in `states` that start afresh
    regions: dict[int, tuple[list[float], list[float]]] = field(default_factory=dict)

    @classmethod
    def blank(cls, windows: int, checks: int) -> "Findings":
        return cls(
            status=np.full(windows, WARMING_UP, dtype=np.int64),
            statistic=np.full(windows, np.nan),
            p_value=np.full(windows, np.nan),
            cause=np.zeros(windows, dtype=np.int64),
            checks=np.full((windows, checks, CHECK_FIELDS), np.nan),
            rebaselined=np.zeros(windows, dtype=np.bool_),
        )

    def clear(self, rows: Bools) -> None:
        """Make these rows blank again."""
        self.status[rows], self.cause[rows], self.rebaselined[rows] = WARMING_UP, 0, False
        self.statistic[rows] = self.p_value[rows] = self.checks[rows] = np.nan
        for row in [row for row in self.regions if rows[row]]:
            del self.regions[row]


@dataclass(frozen=True, slots=True)
class CheckSpec:
    """How one check is named and put into words.

    An alarm's summary is the first of `sentences` whose fields are all known. They are
    `observed`, `expected`, `low`, `high`, `feature` (by name), `direction`, `n` and `place` (the
    centre of its region, as in "longitude -121.97, latitude 37.13").
    """

    name: str
    sentences: tuple[str, ...]
    directions: tuple[str, str] = ("down", "up")
    locates: bool = False  # `Findings.regions` are this check's; at most one check of a detector


COUNT_CHECK = CheckSpec(
    "count",
    (
        "{feature} is {observed}, expected {low} to {high}",
        "{observed} points, expected {low} to {high}",
        "{observed} points, expected about {expected}",
        "an unusual number of points: {n}",
    ),
)


@dataclass(frozen=True, slots=True)
class Context:
    """The settings that all detectors share. Lengths of time are in seconds."""

    alpha: float = 0.01
    season: float | None = None
    window: float | None = None  # the usual step between a key's windows, where it is known
    longer_seasons: tuple[float, ...] = ()  # than `season`, in rising order


class Overview(msgspec.Struct, array_like=True, gc=False):
    """What a list of keys shows of one. None is for what its detector does not keep."""

    warming_up: bool
    windows: int | None  # learned from
    expected_count: float | None  # in a window, over all series and on average over a season


class DetectorSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A detector's own settings. Give each a range and a description with `msgspec.Meta`."""


SettingsT = TypeVar("SettingsT", bound=DetectorSettings)


class Detector(ABC, Generic[SettingsT]):
    """Holds settings only: whatever is learned lives in the states. Bad settings raise
    `SettingsError` from the constructor."""

    name: ClassVar[str]
    settings_type: ClassVar[type[DetectorSettings]]
    kinds: ClassVar[tuple[Kind, ...]]
    checks: ClassVar[tuple[CheckSpec, ...]]
    seasonal: ClassVar[bool] = False  # whether it uses `Context.season`
    several_seasons: ClassVar[bool] = False  # and `Context.longer_seasons`
    takes_missing_features: ClassVar[bool] = False
    # Whether a window leaves most of a state's bytes as they were. A worker then stores patches,
    # and calls `overview` for every batch.
    changes_little: ClassVar[bool] = False

    def __init__(self, settings: SettingsT, context: Context) -> None:
        self.settings = settings
        self.context = context

    @abstractmethod
    def observe(self, batch: Batch, states: list[bytes]) -> Findings:
        """Score each window, then learn from it, replacing entries of `states`.

        A new key's state is `b""`. State that cannot be this detector's raises `StateError`.
        """

    @abstractmethod
    def describe(self, state: bytes, kind: Kind, dimension: int) -> Mapping[str, Any]:
        """The key's baseline and warm-up progress, as JSON values for a person to read."""

    def overview(self, states: Sequence[bytes], kind: Kind, dimension: int) -> list[Overview]:
        """For `rfsstream keys`, which may list millions: replace this if `describe` is slow."""
        described = (self.describe(state, kind, dimension) for state in states)
        return [
            Overview(bool(each.get("warming_up")), each.get("windows"), each.get("expected_count"))
            for each in described
        ]

    def refusal(self, kind: Kind, dimension: int) -> str | None:
        """Why events of this shape cannot be scored, or None if they can."""
        if kind in self.kinds:
            return None
        return f"the {self.name} detector takes {' or '.join(self.kinds)}, not {kind}"

    def fingerprint(self) -> str:
        """The settings that give state its meaning. A key restarts when this text changes."""
        return ""

    def train(self, state: bytes) -> bytes:
        """Do the slow work that DEFERRED windows wait for. It may run in another thread."""
        return state
