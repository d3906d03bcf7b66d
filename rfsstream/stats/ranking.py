"""Vo's ranking function for a Poisson number of Gaussian points, and its in-control distribution.

r(X) = ρ(n) ∏ p(x) / ‖p‖₂²ⁿ has no unit. For a Gaussian in d dimensions its logarithm is
log ρ(n) + (n·d/2)·log 2 − Q/2, where Q sums the points' squared Mahalanobis distances and, given
n, is χ² with n·d degrees of freedom.
"""

import math

import numpy as np

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled
from rfsstream.stats.linalg import whiten_in_place
from rfsstream.stats.special import log_chi2_sf

_REACH = 9  # counts further than this many standard deviations add less than 1e-17 to a p-value
_LARGEST_DISTANCE = 1e280


@compiled
def total_distance(points: Floats, mean: Floats, factor: Floats) -> float:
    """Q, given the Cholesky factor of the covariance."""
    shift, total = np.empty(len(mean)), 0.0
    for i in range(len(points)):
        for j in range(len(mean)):
            shift[j] = points[i, j] - mean[j]
        total += whiten_in_place(factor, shift)
    return total if total < _LARGEST_DISTANCE else _LARGEST_DISTANCE


@compiled
def _log_poisson(n: int, rate: float) -> float:
    return n * math.log(rate) - rate - math.lgamma(n + 1)


@compiled
def log_rank(n: int, distance: float, rate: float, dimension: int) -> float:
    return _log_poisson(n, rate) + 0.5 * (n * dimension * math.log(2) - distance)


@compiled
def rank_p_value(observed: float, rate: float, dimension: int) -> float:
    """The chance of a log rank this low: a Poisson mixture of χ² tails."""
    spread = math.sqrt(rate)
    # At high rates the terms are smooth in n, so a few of them can stand for their neighbours.
    stride = max(int(spread / 8), 1)
    first, last = max(int(rate - _REACH * spread), 0), int(rate + _REACH * spread) + 15
    total = 0.0
    for n in range(first, last, stride):
        needed = 2 * (log_rank(n, 0.0, rate, dimension) - observed)
        if needed <= 0:
            total += math.exp(_log_poisson(n, rate))
        elif n > 0:
            total += math.exp(_log_poisson(n, rate) + log_chi2_sf(needed, float(n * dimension)))
    return min(total * stride, 1.0)
