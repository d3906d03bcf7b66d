"""From a window to the curve that is charted: the centred log-ratio of a density."""

from functools import cached_property
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from rfsstream.detectors.parts import Number, Part
from rfsstream.stats.arrays import Floats
from rfsstream.stats.densities import bernstein_basis, centred_log_ratio, smoothed_curve

MAX_GRID = 512  # a finer density is averaged down to this many values


class Sample(NamedTuple):
    """A window's points, feature by feature: all their values, or evenly spaced quantiles."""

    points: int
    columns: Floats  # a sorted row for each feature

    @classmethod
    def of(cls, values: Floats) -> "Sample":
        points, dimension = values.shape
        columns = values.T.copy()
        columns.sort()
        kept = min(max(2048 // max(dimension, 1), 64), 256)
        if points <= kept:
            return cls(points, columns)
        ranks = (2 * np.arange(kept) + 1) * points // (2 * kept)
        # Past kept² points the error of the quantiles outweighs that of sampling.
        return cls(min(points, kept**2), columns.take(ranks, axis=1))


class Bins(Part, frozen=True):
    """Bins that each held an equal share of a feature's in-control values.

    On this scale the in-control density is flat, whatever the unit and however long the tails.
    """

    edges: Annotated[list[Number], msgspec.Meta(min_length=1, max_length=255)]
    # Of the values that equal an edge, the share that counts as below it.
    ties: list[Annotated[float, msgspec.Meta(ge=0, le=1)]]

    def __post_init__(self) -> None:
        pairs = list(zip(self.edges, self.ties, strict=False))
        if len(self.ties) != len(self.edges) or pairs != sorted(pairs):
            raise ValueError("the edges of bins must be in order, with a share of ties for each")

    @classmethod
    def fit(cls, values: Floats, count: int) -> "Bins":
        ordered = np.sort(values)
        ranks = np.arange(1, count) * len(ordered) / count
        edges = ordered[ranks.astype(np.int64)]
        below, through = ordered.searchsorted(edges), ordered.searchsorted(edges, "right")
        return cls(edges.tolist(), ((ranks - below) / (through - below)).tolist())

    @property
    def count(self) -> int:
        return len(self.edges) + 1

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return np.array(self.edges), np.array(self.ties), bernstein_basis(self.count)

    def curve(self, column: Floats, points: int) -> tuple[Floats, float]:
        """The curve of a sorted sample, and its sampling noise."""
        return smoothed_curve(column, points, *self._arrays)


def grid_size(dimension: int) -> int:
    return min(dimension, MAX_GRID)


def normalised(density: Floats) -> Floats:
    """A given density on at most `MAX_GRID` values, with mean 1; empty if it has no mass."""
    if len(density) > MAX_GRID:
        bounds = np.arange(MAX_GRID + 1) * len(density) // MAX_GRID
        density = np.add.reduceat(density, bounds[:-1]) / np.diff(bounds)
    total = density.sum()
    return density / total * len(density) if total > 0 else density[:0]


def density_curve(density: Floats, floor: float) -> Floats:
    return centred_log_ratio(np.where(density > 0, density, floor))
