"""Turning a window's points into an event, the same way for files and for the points topic."""

import numpy as np
from numpy.typing import ArrayLike

from rfsstream.pipeline.events import Event, Label
from rfsstream.pipeline.limits import MAX_EMPTY_WINDOWS
from rfsstream.pipeline.settings.schema import PipelineSettings
from rfsstream.pipeline.state.model import Aggregation
from rfsstream.pipeline.timegrid import TimeGrid
from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled

NO_POINTS: Floats = np.empty((0, 0))
PARTIAL_BY_CHANCE = 0.005  # how often a whole window of random times may be taken for partial
_LEAST_LATE = 0.05  # of a window
_OFTEN_MISSING = 0.25
_FEW_POINTS = 64  # up to here, calling NumPy costs more than the sorting


def aggregation_of(settings: PipelineSettings) -> Aggregation:
    return "sums" if settings.counts else "points" if settings.features else "rows"


def window_event(
    grid: TimeGrid, key: str, index: int, points: Floats = NO_POINTS, label: Label | None = None
) -> Event:
    """The event for one window. Points are sorted, so that their order cannot change a bit.

    Points with NaN for a feature are left out, unless the window has no others.
    """
    identity = f"{key}@{grid.name(index)}"
    if 1 < len(points) <= _FEW_POINTS and len(in_order := _sort_few(points)):
        values = in_order.tobytes()
        return Event(key, identity, grid.start(index), "points", points.shape[1], values, label)
    missing: tuple[int, ...] = ()
    if points.size and np.isnan(points.sum()):
        points, missing = _usable(points)
    if len(points) > 1:
        points = points[np.lexsort(points.T)] + 0.0  # adding zero turns -0.0 into 0.0
    event = Event.of(key, identity, grid.start(index), "points", points, label)
    event.missing = missing
    return event


def counts_event(
    grid: TimeGrid, key: str, index: int, counts: ArrayLike, label: Label | None = None
) -> Event:
    """The event for one window's summed counts."""
    return Event.of(key, f"{key}@{grid.name(index)}", grid.start(index), "counts", counts, label)


def empty_events(grid: TimeGrid, key: str, indices: range, aggregation: Aggregation) -> list[Event]:
    """The events for windows that got no record."""
    if aggregation == "sums":  # no row is not a zero
        return []
    # Clocks that jump forward can skip a window altogether.
    existing = [index for index in indices if grid.exposure(index) > 0]
    if aggregation == "rows":
        return [counts_event(grid, key, index, [0]) for index in existing]
    return [window_event(grid, key, index) for index in existing]


def starts_late(grid: TimeGrid, lead: float, usual_lead: float, points: float) -> bool:
    """Whether a window's first point came too long after its start for chance, given its number."""
    if lead - usual_lead < _LEAST_LATE * grid.width or usual_lead >= grid.width:
        return False
    share = max(grid.width - lead, 0.0) / (grid.width - usual_lead)
    return bool(share**points < PARTIAL_BY_CHANCE)


@compiled
def _sort_few(points: Floats) -> Floats:
    """By insertion, into the order of `np.lexsort`. There are none if any value is NaN."""
    in_order = points + 0.0
    if np.isnan(in_order.sum()):
        return in_order[:0]
    for end in range(1, len(points)):
        for row in range(end, 0, -1):
            last = points.shape[1] - 1
            while last and in_order[row - 1, last] == in_order[row, last]:
                last -= 1
            if in_order[row - 1, last] <= in_order[row, last]:
                break
            for j in range(points.shape[1]):
                in_order[row - 1, j], in_order[row, j] = in_order[row, j], in_order[row - 1, j]
    return in_order


def _usable(points: Floats) -> tuple[Floats, tuple[int, ...]]:
    """The points to score, and the features that are left out of them."""
    lacking = np.isnan(points)
    shares = lacking.mean(axis=0)
    # First no feature is given up; then those that many points lack; then all that any lacks.
    for missing in (shares > 1, shares >= min(_OFTEN_MISSING, shares.max()), shares > 0):
        if (complete := ~lacking[:, ~missing].any(axis=1)).any():
            break
    return np.where(missing, 0.0, points[complete]), tuple(np.flatnonzero(missing).tolist())


def empty_windows(last_with_points: int, stop: int) -> range:
    """The empty windows to score after a key's last points and before window `stop`."""
    return range(last_with_points + 1, min(stop, last_with_points + 1 + MAX_EMPTY_WINDOWS))
