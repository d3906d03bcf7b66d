"""Simulated streams: in control, and with a known change."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.signal import lfilter

from benchmarks.accuracy.streams import Streams
from rfsstream.stats.arrays import Floats, Ints

Shape = Literal["Gaussian", "t₃", "log-normal", "random mean", "two clusters"]
# An AR(1) level has correlation 0.8, and moves the log of the rate by 0.2 and the mean by 0.5σ.
# A trend doubles the rate, and moves the mean by 2σ, every 10,000 windows.
Level = Literal["steady", "AR(1) level", "trend"]

HISTORY = 100  # the windows that come before a change


@dataclass(frozen=True)
class Process:
    """An in-control process. Counts have the variance `rate + dispersion × rate²`."""

    shape: Shape
    rate: float
    dimension: int
    dispersion: float = 0.0
    level: Level = "steady"

    def __str__(self) -> str:
        counts = "negative binomial" if self.dispersion else "Poisson"
        level = "" if self.level == "steady" else f", {self.level}"
        return f"{counts} {self.rate:g}, {self.shape}, {self.dimension}-D{level}"

    def draw(
        self, keys: int, windows: int, rng: np.random.Generator, factors: Floats | float = 1.0
    ) -> Streams:
        """`factors` multiplies the rate in each window."""
        rates, means = np.full((keys, windows), float(self.rate)) * factors, None
        if self.level == "trend":
            means = np.tile(2e-4 * np.arange(windows), (keys, 1))
            rates *= 1 + means / 2
        elif self.level == "AR(1) level":
            noise = rng.standard_normal((2, keys, windows))
            log_rates, means = lfilter([0.6], [1, -0.8], noise) * [[[0.2]], [[0.5]]]
            rates *= np.exp(log_rates)
        if self.dispersion:
            rates *= rng.gamma(1 / self.dispersion, self.dispersion, rates.shape)
        sizes = rng.poisson(rates)
        points = self._points(sizes.ravel(), rng)
        if means is not None:
            points[:, 0] += np.repeat(means.ravel(), sizes.ravel())
        return Streams(points, sizes)

    def _points(self, sizes: Ints, rng: np.random.Generator) -> Floats:
        total = int(sizes.sum())
        points = rng.standard_normal((total, self.dimension))
        if self.shape == "t₃":
            points /= np.sqrt(rng.chisquare(3, (total, 1)) / 3)
        elif self.shape == "log-normal":
            points = np.exp(points)
        elif self.shape == "random mean":
            points += np.repeat(rng.standard_normal((len(sizes), self.dimension)), sizes, axis=0)
        elif self.shape == "two clusters":
            points += 6.0 * (rng.random((total, 1)) < 0.3)
        return points


IN_CONTROL = (
    Process("Gaussian", 0.3, 2),
    Process("Gaussian", 2, 1),
    Process("Gaussian", 10, 2),
    Process("Gaussian", 3, 10),
    Process("Gaussian", 30, 10),
    Process("Gaussian", 5000, 1),
    Process("t₃", 0.3, 1, dispersion=0.5),
    Process("t₃", 10, 2, dispersion=0.5),
    Process("t₃", 30, 10, dispersion=0.2),
    Process("t₃", 300, 2, dispersion=0.2),
    Process("log-normal", 3, 1, dispersion=1.0),
    Process("log-normal", 20, 2, dispersion=0.5),
    Process("log-normal", 100, 5, dispersion=0.2),
    Process("random mean", 30, 2),
    Process("random mean", 10, 10),
    Process("two clusters", 5, 1),
    Process("two clusters", 30, 2),
)

# Bourazas, Papaioannou and Kolios: the rate, and the shift of each feature, after Poisson(10).
PAPER_SCENARIOS = ((10, 1.0), (20, 0.0), (2, 0.0), (15, 1.0), (5, 1.0))


def changed(
    keys: int,
    rng: np.random.Generator,
    *,
    rate: float = 30,
    windows: int = 1,
    new_rate: float | None = None,
    shift: float = 0.0,
    scale: float = 1.0,
    far_point: float = 0.0,
    history: int = HISTORY,
) -> Streams:
    """Two-dimensional Poisson–Gaussian streams whose last `windows` differ as asked."""
    rates = np.repeat([rate, rate if new_rate is None else new_rate], [history, windows])
    sizes = rng.poisson(rates, (keys, len(rates)))
    streams = Streams(rng.standard_normal((sizes.sum(), 2)), sizes)
    points, after = streams.values, streams.window_of_row() >= history
    points[after] = points[after] * scale + shift
    if far_point:
        angles = rng.uniform(0, 2 * np.pi, keys)
        last_rows = np.cumsum(sizes.sum(axis=1)) - 1
        points[last_rows] = far_point * np.column_stack([np.cos(angles), np.sin(angles)])
    return streams


def autocorrelated_counts(correlation: float, rng: np.random.Generator) -> Streams:
    """100 keys of 1,000 Poisson counts about 100, whose log rate is AR(1) with σ 0.3."""
    noise = rng.standard_normal((100, 1000))
    levels = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    counts = rng.poisson(100 * np.exp(0.3 * levels))
    return Streams(counts.reshape(-1, 1).astype(np.float64), np.ones_like(counts), "counts")


def sparse_counts(mean: float, series: int, rng: np.random.Generator) -> Streams:
    """100 keys of 500 windows, each with so many series of Poisson counts."""
    counts = rng.poisson(mean, (100 * 500, series))
    return Streams(counts.astype(np.float64), np.ones((100, 500), dtype=np.int64), "counts")


def with_bursts(keys: int, rng: np.random.Generator, bursts: Ints) -> Streams:
    """Poisson(30) streams with five times the rate in the given windows."""
    rates = np.full(bursts.max() + 1, 30.0)
    rates[bursts] *= 5
    sizes = rng.poisson(rates, (keys, len(rates)))
    return Streams(rng.standard_normal((sizes.sum(), 2)), sizes)
