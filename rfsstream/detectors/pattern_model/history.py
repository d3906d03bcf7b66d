"""What is kept of each window until the fit: its time, length, moments and some of its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfsstream.detectors.fitted import MIN_WINDOWS, Window
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Bools, Floats

_SAMPLE_VALUES = 2048
_WILD = 20  # times the distance that nine windows in ten stay within


@dataclass(frozen=True)
class PatternHistory:
    times: Floats
    counts: Floats
    mean: Floats
    covariance: Floats
    sample: Floats  # a row for each point that was kept
    removed: int  # wild windows, which the other fields leave out

    @property
    def points(self) -> int:
        return int(self.counts.sum())


def digest_window(window: Window, *, sample: bool) -> Floats:
    points = window.values
    header = np.array([window.local_time, len(points)])
    if not len(points):
        return header
    points = points[np.lexsort(points.T[::-1])]
    mean = points.mean(axis=0)
    scatter = (points - mean).T @ (points - mean)
    kept = _spread_sample(points) if sample else points[:0]
    return np.concatenate((header, mean, scatter[np.triu_indices(len(mean))], kept.ravel()))


def read_history(digests: Sequence[Floats], dimension: int) -> PatternHistory:
    times, counts = np.array([digest[:2] for digest in digests]).reshape(-1, 2).T
    require_history(len(digests), int(counts.sum()), 20 + 3 * dimension, "points")

    upper = np.triu_indices(dimension)
    start = 2 + dimension + len(upper[0])
    filled = np.flatnonzero(counts)
    means, scatters = np.hsplit(
        np.array([digests[i][2:start] for i in filled.tolist()]), [dimension]
    )
    variances = scatters[:, upper[0] == upper[1]] / counts[filled, None]
    tame = _tame(means, variances)
    means, sizes, wild = means[tame], counts[filled[tame]], filled[~tame]

    mean = sizes @ means / sizes.sum()
    within = np.zeros((dimension, dimension))
    within[upper] = within.T[upper] = scatters[tame].sum(axis=0)
    between = (means - mean).T * sizes @ (means - mean)
    return PatternHistory(
        times=np.delete(times, wild),
        counts=np.delete(counts, wild),
        mean=mean,
        covariance=(within + between) / sizes.sum(),
        sample=np.concatenate([digests[i][start:] for i in filled[tame]]).reshape(-1, dimension),
        removed=len(wild),
    )


def require_history(windows: int, found: int, needed: int, things: str) -> None:
    if windows < MIN_WINDOWS or found < needed:
        raise FitError(
            f"the fit needs at least {MIN_WINDOWS} windows and {needed} {things}, and has "
            f"{windows} and {found}: give more history, or raise fit_windows"
        )


def _spread_sample(points: Floats) -> Floats:
    """Evenly spaced rows of the sorted points."""
    size = _SAMPLE_VALUES // points.shape[1]
    if len(points) <= size:
        return points
    # A fixed start would always, or never, take the extremes. This one is as good as random, yet
    # depends on neither the points' order nor their unit.
    heights = points[:, 0] - points[0, 0]
    start = (1000 * heights.mean() / heights[-1]) % 1 if heights[-1] else 0.5
    rows = (np.arange(size) + start) * (len(points) / size)
    return np.asarray(points.take(rows.astype(np.int64), axis=0, mode="clip"))


def _tame(means: Floats, variances: Floats) -> Bools:
    """Which windows to keep: a single wild one would stretch the density past all use."""
    distances = np.sqrt(variances + (means - np.median(means, axis=0)) ** 2)
    usual = np.quantile(distances, 0.9, axis=0, method="lower")
    return np.asarray(((distances <= _WILD * usual) | (usual == 0)).all(axis=1))
