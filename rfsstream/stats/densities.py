"""Densities on a grid: smoothing, the centred log-ratio, and principal components."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from rfsstream.stats.arrays import Floats, Ints
from rfsstream.stats.compiling import compiled

# A variance below this share of the total is rounding, and is raised to it.
_LEAST_SHARE = 1e-6
LEAST_VARIANCE = 1e-18
# Added to every bin before smoothing, so that no logarithm meets a zero.
_PRIOR_POINTS_PER_BIN = 0.25


def centred_log_ratio(densities: Floats) -> Floats:
    """log f less its mean, along the last axis: it maps Bayes space onto L², keeping distances."""
    logs = np.log(densities)
    centred: Floats = logs - logs.sum(axis=-1, keepdims=True) / logs.shape[-1]
    return centred


@lru_cache(maxsize=8)
def bernstein_basis(bins: int) -> Floats:
    """The matrix that smooths the shares of even bins of [0, 1] into a density on a grid.

    Row k is the Beta(k + 1, bins − k) density, at the middles of 2 × bins even cells.
    """
    grid, k = (np.arange(2 * bins) + 0.5) / (2 * bins), np.arange(bins)[:, None]
    basis: Floats = bins * binom(bins - 1, k) * grid**k * (1 - grid) ** (bins - 1 - k)
    basis.flags.writeable = False
    return basis


@compiled
def smoothed_curve(
    sample: Floats, points: int, edges: Floats, ties: Floats, basis: Floats
) -> tuple[Floats, float]:
    """The centred log-ratio of a sorted sample's Bernstein density, and its sampling noise.

    The sample stands for `points` points. `edges` are the inner edges of the bins, and of the
    values that equal one, the share `ties` counts as below it. The curve's covariance is the noise
    times `sampling_covariance`.
    """
    bins, cells = basis.shape
    prior = _PRIOR_POINTS_PER_BIN * bins
    curve, before = np.zeros(cells), 0.0
    for k in range(bins):
        rank = float(len(sample))
        if k < bins - 1:
            below = np.searchsorted(sample, edges[k])
            rank = below + ties[k] * (np.searchsorted(sample, edges[k], side="right") - below)
        weight = points * (rank - before) / len(sample) + _PRIOR_POINTS_PER_BIN
        for cell in range(cells):
            curve[cell] += weight * basis[k, cell]
        before = rank
    curve = np.log(curve)
    return curve - curve.mean(), points / (points + prior) ** 2


def sampling_covariance(bins: int) -> Floats:
    """Of a smoothed uniform sample's centred log-ratio, to first order, per unit of noise."""
    basis = bernstein_basis(bins)
    centred = basis - basis.mean(axis=1, keepdims=True)
    covariance: Floats = centred.T @ (np.eye(bins) / bins - 1 / bins**2) @ centred
    return covariance


class Components(NamedTuple):
    """Principal components of curves.

    A score's variance is `between + within × noise`, so a curve smoothed from few points may stray
    further. Both arrays end with an entry for the residual.
    """

    centre: Floats
    axes: Floats  # a row for each component
    between: Floats
    within: Floats

    def statistics(self, curve: Floats, noise: float) -> tuple[float, float]:
        """Hotelling's T², and the squared residual as a multiple of its in-control mean."""
        return _statistics(curve, noise, *self)


@compiled
def _statistics(
    curve: Floats, noise: float, centre: Floats, axes: Floats, between: Floats, within: Floats
) -> tuple[float, float]:
    residual, t_squared = curve - centre, 0.0
    for k in range(len(axes)):
        score = 0.0
        for cell in range(len(residual)):
            score += axes[k, cell] * residual[cell]
        for cell in range(len(residual)):
            residual[cell] -= score * axes[k, cell]
        t_squared += score**2 / (between[k] + within[k] * noise)
    return t_squared, (residual * residual).sum() / (between[-1] + within[-1] * noise)


class Curves(NamedTuple):
    """A sample of curves, a row each, with what is known of their sampling error."""

    values: Floats
    noise: Floats
    sampling: Floats | None = None  # the covariance of a curve whose noise is 1

    @classmethod
    def exact(cls, values: Floats) -> "Curves":
        return cls(values, np.zeros(len(values)))

    def without(self, rows: Ints) -> "Curves":
        return Curves(np.delete(self.values, rows, 0), np.delete(self.noise, rows), self.sampling)

    def spectrum(self) -> tuple[Floats, Floats]:
        """The principal variances, largest first, and their axes as rows."""
        deviations = (self.values - self.values.mean(axis=0)) / np.sqrt(len(self.values) - 1)
        if len(deviations) < deviations.shape[1]:
            _, roots, axes = np.linalg.svd(deviations, full_matrices=False)
            return roots**2, axes
        variances, columns = np.linalg.eigh(deviations.T @ deviations)
        return np.maximum(variances[::-1], 0.0), columns.T[::-1]

    def components(self, count: int) -> Components:
        variances, axes = self.spectrum()
        axes = np.ascontiguousarray(axes[:count])
        least = max(_LEAST_SHARE * variances.sum(), LEAST_VARIANCE)
        totals = np.maximum(np.append(variances[:count], variances[count:].sum()), least)
        within = np.zeros(count + 1)
        if self.sampling is not None:
            along = ((axes @ self.sampling) * axes).sum(axis=1)
            within = np.append(along, np.trace(self.sampling) - along.sum())
            within = np.clip(within, 0.0, totals / self.noise.mean())
        between = np.maximum(totals - within * self.noise.mean(), least)
        return Components(self.values.mean(axis=0), axes, between, within)

    def statistics(self, components: Components, rows: Ints) -> Floats:
        """T² and the residual of some of the curves, as two columns."""
        return np.array([components.statistics(self.values[i], self.noise[i]) for i in rows])

    def held_out(self, count: int) -> Floats:
        """Each curve's statistics under components that were fitted without it.

        Folds are runs of neighbours, since windows close in time tend to be alike.
        """
        size = len(self.values)
        folds = np.array_split(np.arange(size), size if size <= 50 else 10)
        return np.vstack([self.statistics(self.without(f).components(count), f) for f in folds])


def components_needed(variances: Floats, share: float) -> int:
    """The fewest leading components that explain this share of the variance."""
    return int(np.searchsorted(np.cumsum(variances), share * variances.sum())) + 1
