"""What the report remembers of one key: a summary whose size does not grow with the stream."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import Alarm, Region, Score
from rfsstream.report.features import FeatureHistory
from rfsstream.stats.arrays import Floats

HISTOGRAM_BINS = 20


class Allowance(NamedTuple):
    """How much each key may keep, while there are at most `keys` of them."""

    keys: int
    marks: int
    incidents: int
    pictures: int  # of alarming windows
    values: int  # in one picture

    @property
    def normal_pictures(self) -> int:
        return self.pictures + 4

    @property
    def stretches(self) -> int:
        return self.marks // 4


class Mark(Struct, array_like=True, gc=False):
    """One window on the charts."""

    time: float
    p_value: float | None
    n: int
    expected: float | None
    low: float | None
    high: float | None

    @property
    def rank(self) -> float:
        return 2.0 if self.p_value is None else self.p_value


class Picture(Struct, gc=False):
    """A sample of a window's points, or its counts or density values as one row."""

    rows: list[list[float]]
    n: int

    @classmethod
    def of(cls, event: Event, size: int) -> "Picture":
        array = event.array
        if event.missing:
            array = array.copy()
            array[:, list(event.missing)] = np.nan
        return cls(_thin(array, size, event.kind), len(array))


class Finding(Struct, gc=False):
    """Where a window was unusual."""

    time: float
    rank: float
    region: Region
    observed: float | None
    expected: float | None


class Incident(Struct, gc=False):
    """Its `time`, `p_value`, `cause`, `summary` and `picture` are those of its worst window,
    and its `finding` is that of the worst window that has one."""

    id: str
    start: float
    end: float
    windows: int = 0
    time: float = 0.0
    p_value: float | None = None
    cause: str = ""
    feature: str | None = None
    summary: str = ""
    outcome: str = "open"
    picture: Picture | None = None
    finding: Finding | None = None

    @property
    def rank(self) -> float:
        return self.p_value or 0.0  # silence has no p-value, and comes first

    def follow(self, alarm: Alarm, time: float) -> bool:
        """Take in one of its messages. Returns whether that is its worst window so far."""
        if alarm.type == "resolved":
            self.outcome = alarm.reason or "resolved"
            return False
        self.start, self.end = min(self.start, time), max(self.end, time)
        self.windows += 1
        if self.windows > 1 and (alarm.p_value or 0.0) >= self.rank:
            return False
        self.time, self.p_value, self.summary = time, alarm.p_value, alarm.summary
        self.cause, self.feature = alarm.cause, alarm.feature
        return True


class Stretch(Struct, array_like=True, gc=False):
    """Windows in a row that were not scored, for one reason."""

    reason: str  # "muted" or "partial"
    start: float
    end: float


class KeySummary(Struct, gc=False):
    key: str
    alpha: float
    detector: str
    kind: str = "points"
    clock: str = "windows"  # what the times count: "seconds", "frames" or "windows"
    first: float = math.inf
    last: float = -math.inf
    windows: int = 0
    scored: int = 0
    alarms: int = 0
    muted: int = 0
    partial: int = 0
    stretches: list[Stretch] = field(default_factory=list)
    in_stretch: bool = False  # whether the latest window is in the last of them
    incident_count: int = 0
    message: str | None = None  # why the key is still warming up
    histogram: list[int] = field(default_factory=lambda: [0] * HISTOGRAM_BINS)
    # A mark is the least probable of `stride` windows in a row, so thinning hides no alarm's place.
    marks: list[Mark] = field(default_factory=list)
    stride: int = 1
    incidents: dict[str, Incident] = field(default_factory=dict)
    # Every `normal_stride`-th window that did not alarm, so that they span the whole stream.
    normal: list[Picture] = field(default_factory=list)
    normal_stride: int = 1
    normal_count: int = 0
    features: FeatureHistory = field(default_factory=FeatureHistory)

    def add_score(
        self,
        event: Event,
        score: Score,
        time: float,
        periods: Sequence[float],
        allowance: Allowance,
    ) -> None:
        mark = Mark(time, score.p_value, score.n, None, None, None)
        # With several series of counts, the check may be about one of them and not their sum.
        if (count := score.checks.get("count")) and count.observed in (None, score.n):
            mark.expected, mark.low, mark.high = count.expected, count.low, count.high
        if self.windows % self.stride == 0:
            self.marks.append(mark)
        elif mark.rank < self.marks[-1].rank:
            self.marks[-1] = mark
        self.features.add(event, time, mark.rank, periods)
        self.windows += 1
        self.first, self.last = min(self.first, time), max(self.last, time)
        self.kind, self.message = event.kind, score.message
        if score.p_value is not None:
            self.scored += 1
            self.alarms += score.alarm
            self.histogram[min(int(score.p_value * HISTOGRAM_BINS), HISTOGRAM_BINS - 1)] += 1
        self._follow_stretch(score, time)
        if not (score.alarm or self.in_stretch) and event.values and not event.missing:
            if self.normal_count % self.normal_stride == 0:
                self.normal.append(Picture.of(event, allowance.values))
            self.normal_count += 1
        self._thin_windows(allowance)

    def add_alarm(
        self, alarm: Alarm, event: Event | None, time: float, allowance: Allowance
    ) -> None:
        incident = self.incidents.get(alarm.incident)
        if alarm.type == "resolved":
            if incident:
                incident.follow(alarm, time)
            return
        if incident is None:
            self.incident_count += 1
            self._drop_incidents(allowance)  # now, because those before this one are complete
            incident = self.incidents[alarm.incident] = Incident(alarm.incident, time, time)
        if incident.follow(alarm, time):
            incident.picture = Picture.of(event, allowance.values) if event else None
        rank = alarm.p_value or 0.0
        for check in alarm.checks.values():
            if check.region and (incident.finding is None or rank < incident.finding.rank):
                incident.finding = Finding(time, rank, check.region, check.observed, check.expected)

    def shrink(self, allowance: Allowance) -> None:
        """Make room for more keys."""
        self._thin_windows(allowance)
        self._drop_incidents(allowance, spare_latest=True)
        for picture in [*self.normal, *(incident.picture for incident in self.incidents.values())]:
            if picture and picture.rows:
                picture.rows = _thin(np.array(picture.rows), allowance.values, self.kind)

    def _follow_stretch(self, score: Score, time: float) -> None:
        reason = "muted" if score.muted else "partial" if score.partial else None
        self.muted += reason == "muted"
        self.partial += reason == "partial"
        if reason and self.in_stretch and (last := self.stretches[-1]).reason == reason:
            last.start, last.end = min(last.start, time), max(last.end, time)
        elif reason:
            self.stretches.append(Stretch(reason, time, time))
        self.in_stretch = reason is not None

    def _thin_windows(self, allowance: Allowance) -> None:
        while len(self.stretches) > allowance.stretches:  # the last may yet grow
            self.stretches.remove(min(self.stretches[:-1], key=lambda it: it.end - it.start))
        while len(self.marks) > allowance.marks:
            pairs = (self.marks[i : i + 2] for i in range(0, len(self.marks), 2))
            self.marks = [min(pair, key=lambda mark: mark.rank) for pair in pairs]
            self.stride *= 2
        self.features.thin(allowance.marks)
        while len(self.normal) > allowance.normal_pictures:
            self.normal = self.normal[::2]
            self.normal_stride *= 2

    def _drop_incidents(self, allowance: Allowance, spare_latest: bool = False) -> None:
        """Keep the least probable incidents, and the pictures of fewer still."""
        ranked = sorted(self.incidents.items(), key=lambda item: item[1].rank)
        latest = next(reversed(self.incidents), None) if spare_latest else None
        for place, (name, incident) in enumerate(ranked):
            if name == latest:
                continue
            if place >= allowance.incidents:
                del self.incidents[name]
            elif place >= allowance.pictures:
                incident.picture = None


def _thin(array: Floats, size: int, kind: str) -> list[list[float]]:
    """About `size` of the values. Each feature's extremes stay, since one may be the alarm."""
    if kind == "points" and array.size > size:
        even = np.linspace(0, len(array) - 1, max(size // array.shape[1], 1)).astype(np.int64)
        extremes = np.concatenate([array.argmin(axis=0), array.argmax(axis=0)])
        array = array[np.union1d(even, extremes[: max(len(even) // 2, 1)])]
    elif kind == "density" and array.size > size:
        array = array[:, np.linspace(0, array.size - 1, size).astype(np.int64)]
    return [[float(f"{value:.8g}") for value in row] for row in array.tolist()]
