"""The features' means and their covariance.

Each feature is replaced by what the features before it leave unexplained (the L D Lᵀ form of the
covariance), so that the channels are close to independent, and keep the user's units. Throughout,
`channels` and `residuals` are the features' own.
"""

import math

from rfsstream.detectors.calibrated.compiling import Records, kernel
from rfsstream.detectors.calibrated.constants import (
    HUBER_REACH,
    POINTS_PER_FEATURE,
    VARIANCE_MEMORY,
)
from rfsstream.detectors.calibrated.forecast.channel import (
    forecast_variance,
    learn_normal,
    smoothing_weight,
    standardise,
)
from rfsstream.stats.arrays import Floats

HUGE, _STEEPEST, _FARTHEST = 1e100, 1e25, 1e120  # limits that keep squares finite


@kernel
def feature_mean(points: Floats, j: int) -> float:
    total = 0.0
    for i in range(len(points)):
        total += points[i, j] - points[0, j]
    mean: float = points[0, j] + total / len(points)
    return mean


@kernel
def deviation_within(channels: Records, residuals: Records, factor: Floats, j: int) -> float:
    """Feature j's usual standard deviation within a window."""
    variance = residuals[j].floor
    for k in range(j + 1):
        variance += factor[j, k] ** 2 * channels[k].within_variance
    return math.sqrt(variance)


@kernel
def factorise(channels: Records, residuals: Records, covariance: Floats, factor: Floats) -> int:
    """Fill in L and the pivots. Returns how many features vary in their own right."""
    features = len(factor)
    belief = min(channels[0].support / (POINTS_PER_FEATURE * features), 1.0)
    varying = 0
    for j in range(features):
        row, residual = j * (j + 1) // 2, residuals[j]
        pivot = covariance[row + j]
        residual.floor = 1e-10 * pivot + (1e-12 * residual.expected) ** 2 + 1 / HUGE
        for k in range(j):
            factor[j, k] = 0.0
            if residuals[k].varies:
                shared = belief * covariance[row + k]
                for m in range(k):
                    shared -= factor[j, m] * factor[k, m] * residuals[m].pivot
                factor[j, k] = min(max(shared / residuals[k].pivot, -_STEEPEST), _STEEPEST)
                pivot -= factor[j, k] * shared
        factor[j, j] = 1.0
        residual.pivot = pivot
        residual.varies = pivot > residual.floor
        varying += residual.varies
    return varying


@kernel
def decorrelate(
    points: Floats,
    residuals: Records,
    factor: Floats,
    varying: int,
    decorrelated: Floats,
    weights: Floats,
) -> None:
    """Also fill in the Huber weights, which keep a few far points from swaying the rest."""
    count, features = points.shape
    rank = max(varying, 1)
    closeness = 0.0
    for i in range(count):
        distance = 0.0
        for j in range(features):
            residual = residuals[j]
            value = points[i, j] - residual.expected
            for k in range(j):
                value -= factor[j, k] * decorrelated[i, k]
            decorrelated[i, j] = value = min(max(value, -_FARTHEST), _FARTHEST)
            if residual.varies:
                distance += value * value / residual.pivot
        weights[i] = min(distance, HUGE)
        closeness += 1 / (weights[i] + rank)
    # The reach grows with the typical distance, so a window that moves as a whole is left alone.
    reach = rank + HUBER_REACH * math.sqrt(2 * rank) + HUBER_REACH
    reach *= max(count / closeness / rank - 1, 1.0)
    for i in range(count):
        weights[i] = 1.0 if weights[i] <= reach else math.sqrt(reach / weights[i])


@kernel
def measure_means(
    points: Floats, channels: Records, residuals: Records, decorrelated: Floats, weights: Floats
) -> None:
    count, features = points.shape
    for j in range(features):
        channel, residual = channels[j], residuals[j]
        total = shift = squares = 0.0
        for i in range(count):
            total += weights[i] * decorrelated[i, j]
            shift += weights[i] * (points[i, j] - residual.expected)
        residual.error, residual.shift = total / count, shift / count
        for i in range(count):
            squares += (weights[i] * decorrelated[i, j] - residual.error) ** 2
        residual.scatter = squares / max(count - 1, 1)
        residual.sampling = 1 / count
        residual.effect, residual.unit = abs(residual.error), 1.0
        variance = forecast_variance(channel, channel.within_variance, residual.sampling, 1.0)
        standardise(channel, residual, variance, residual.floor, residual.staleness)
        # A constant feature, or a copy, says nothing until it stops being one.
        residual.scored &= residual.varies or abs(residual.z) > 1


@kernel
def measure_incomplete(
    points: Floats, channels: Records, residuals: Records, factor: Floats
) -> None:
    """With a feature missing, the others are measured each by itself."""
    for j in range(len(factor)):
        channel, residual = channels[j], residuals[j]
        residual.sampling, variance = 1 / len(points), 0.0
        for k in range(j + 1):
            part = forecast_variance(channels[k], channels[k].within_variance, 1 / len(points), 1.0)
            variance += factor[j, k] ** 2 * part
            factor[j, k] = k == j
        missing = math.isnan(points[0, j])
        shift = 0.0 if missing else feature_mean(points, j) - residual.expected
        residual.error = residual.shift = shift
        residual.effect, residual.unit = abs(shift), 1.0
        standardise(channel, residual, variance, residual.floor, residual.staleness)
        residual.scored &= not missing and (residual.varies or abs(residual.z) > 1)


@kernel
def shift_share(residuals: Records) -> float:
    """How much of the window's shift may be learned from."""
    share = 1.0
    for j in range(len(residuals)):
        if abs(residuals[j].error) > residuals[j].limit:
            share = min(share, residuals[j].limit / abs(residuals[j].error))
    return share


@kernel
def learn_features(
    points: Floats,
    channels: Records,
    residuals: Records,
    covariance: Floats,
    weights: Floats,
    scatter_share: float,
    memory: float,
) -> None:
    """`scatter_share` is how much of the window's scatter may be learned from."""
    count, features = points.shape
    moved = shift_share(residuals)
    weight = smoothing_weight(channels[0].seen, VARIANCE_MEMORY)
    for j in range(features):
        one = residuals[j]
        for k in range(j + 1):
            other = residuals[k]
            products = 0.0
            for i in range(count):
                products += (weights[i] * (points[i, j] - one.expected) - one.shift) * (
                    weights[i] * (points[i, k] - other.expected) - other.shift
                )
            product = scatter_share * products / count
            if channels[0].seen >= 1:
                product += moved * moved * one.shift * other.shift / one.inflation
            cell = j * (j + 1) // 2 + k
            covariance[cell] += weight * (product - covariance[cell])
    channels[0].support = channels[0].support * (1 - 1 / VARIANCE_MEMORY) + count
    for j in range(features):
        channel, residual = channels[j], residuals[j]
        if not channel.seen >= 1:
            channel.level = residual.expected - residual.seasonal
        learn_normal(channel, residual, residual.offset + moved * residual.shift, memory)
