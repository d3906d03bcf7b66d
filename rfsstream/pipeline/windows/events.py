"""Turning a window's points into an event, the same way for files and for the points topic."""

import numpy as np

from rfsstream.pipeline.events import Event, Label
from rfsstream.pipeline.limits import MAX_EMPTY_WINDOWS
from rfsstream.pipeline.timegrid import TimeGrid
from rfsstream.stats.arrays import Floats

NO_POINTS: Floats = np.empty((0, 0))


def window_event(
    grid: TimeGrid, key: str, index: int, points: Floats = NO_POINTS, label: Label | None = None
) -> Event:
    """The event for one window. Points are sorted, so that their order cannot change a bit."""
    if len(points) > 1:
        points = points[np.lexsort(points.T)] + 0.0  # adding zero turns -0.0 into 0.0
    identity = f"{key}@{grid.name(index)}"
    return Event.of(key, identity, grid.start(index), "points", points, label)


def empty_windows(last_with_points: int, stop: int) -> range:
    """The empty windows to score after a key's last points and before window `stop`."""
    return range(last_with_points + 1, min(stop, last_with_points + 1 + MAX_EMPTY_WINDOWS))
