"""A Normal-inverse-Wishart posterior (m, l, ν, Ψ), and its F test of a pattern's mean.

The posterior is one flat array: l (`WEIGHT`), ν, then m, then the lower triangle of Ψ by rows.
"""

import math

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled
from rfsstream.stats.linalg import cholesky_in_place, whiten_in_place
from rfsstream.stats.special import log_f_sf

WEIGHT, NU, MEAN = range(3)

_FORGOTTEN = 1e-200  # a weight that is dropped, before it can underflow
_ROUNDING = 1e-15  # a spread below this share of a feature's size is only rounding
_LARGEST_DISTANCE = 1e280


def posterior_size(dimension: int) -> int:
    return MEAN + dimension + dimension * (dimension + 1) // 2


@compiled
def pattern_mean(values: Floats, start: int, stop: int, mean: Floats) -> None:
    """Summed about the first point, so that a constant feature's mean is exact."""
    for j in range(len(mean)):
        first, total = values[start, j], 0.0
        for i in range(start + 1, stop):
            total += values[i, j] - first
        mean[j] = first + total / (stop - start)


@compiled
def log_location_p_value(
    posterior: Floats, mean: Floats, n: int, exact: bool, factor: Floats, shift: Floats
) -> float:
    """NaN while the test cannot be made. `factor` and `shift` are room to work in."""
    dimension, weight, nu = len(mean), posterior[WEIGHT], posterior[NU]
    if weight <= 0 or nu - dimension + 1 <= 0:
        return math.nan
    at = MEAN + dimension
    for j in range(dimension):
        shift[j] = mean[j] - posterior[MEAN + j]
        for k in range(j + 1):
            factor[j, k] = posterior[at]
            at += 1
        if factor[j, j] <= weight * (_ROUNDING * posterior[MEAN + j]) ** 2:
            factor[j, j] = 0.0
    rank = cholesky_in_place(factor)
    # Ψ is singular either for want of points, which passes, or because a feature is constant or a
    # copy, which need not: then the other features are tested without it.
    if rank == 0 or (rank < dimension and weight <= dimension):
        return math.nan
    scale = 1 / n + 1 / weight if exact else (weight + 1) / (weight * n)
    distance = whiten_in_place(factor, shift) / scale
    if not distance < _LARGEST_DISTANCE:
        distance = _LARGEST_DISTANCE
    freedom = nu - rank + 1
    return log_f_sf(distance * freedom / rank, float(rank), freedom)


@compiled
def most_shifted(posterior: Floats, mean: Floats, factor: Floats) -> int:
    """Of the features that the test just used, the one furthest from m for its spread."""
    feature, furthest = 0, -1.0
    for j in range(len(mean)):
        if factor[j, j] > 0:
            spread = math.sqrt(posterior[MEAN + len(mean) + j * (j + 3) // 2])
            distance = abs(mean[j] - posterior[MEAN + j]) / spread
            if distance > furthest:
                feature, furthest = j, distance
    return feature


@compiled
def learn_pattern(
    posterior: Floats, values: Floats, start: int, stop: int, mean: Floats, discount: float
) -> None:
    """Discount, then add the points. Ψ grows by centred terms, which keep their digits on a map."""
    dimension, n = len(mean), stop - start
    if posterior[WEIGHT] < _FORGOTTEN and posterior[WEIGHT] != 0:
        discount = 0.0
    kept = discount * posterior[WEIGHT]
    posterior[WEIGHT] = kept + n
    posterior[NU] = discount * posterior[NU] + n
    at = MEAN + dimension
    if n == 0:
        for i in range(at, len(posterior)):
            posterior[i] *= discount
        return
    share = n / (kept + n)
    for j in range(dimension):
        for k in range(j + 1):
            total = kept * share * (mean[j] - posterior[MEAN + j]) * (mean[k] - posterior[MEAN + k])
            for i in range(start, stop):
                total += (values[i, j] - mean[j]) * (values[i, k] - mean[k])
            posterior[at] = discount * posterior[at] + total
            at += 1
    for j in range(dimension):
        posterior[MEAN + j] = mean[j] - kept / (kept + n) * (mean[j] - posterior[MEAN + j])
