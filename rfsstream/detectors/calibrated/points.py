"""A window's points: their mean, their spread, and the farthest of them.

Each feature is replaced by what the features before it leave unexplained (the L D Lᵀ form of the
covariance), so that the channels are close to independent, and keep the user's units. Throughout,
`channels` and `readings` are a whole baseline's, so feature j is at index 1 + j.
"""

import math

from rfsstream.detectors.calibrated.channel import (
    VARIANCE_MEMORY,
    clipped_error,
    forecast_variance,
    gain,
    learn_normal,
    read_normal,
)
from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.state import (
    OUTLIER_CHANNEL,
    SPREAD_CHANNEL,
    Record,
    Records,
)
from rfsstream.stats.arrays import Floats

_POINTS_PER_FEATURE = 10.0  # correlations are believed in full once they rest on this many
_HUGE, _STEEPEST, _FARTHEST = 1e100, 1e25, 1e120  # limits that keep squares finite
_FIRST_SPREAD_CLIP = 25.0  # the ratio of variances at which clipping starts, until one is learned
_GUMBEL_SCALE = math.sqrt(6) / math.pi  # over its standard deviation


@inner
def feature_mean(points: Floats, j: int) -> float:
    total = 0.0
    for i in range(len(points)):
        total += points[i, j] - points[0, j]
    mean: float = points[0, j] + total / len(points)
    return mean


@inner
def _factorise(channels: Records, readings: Records, covariance: Floats, factor: Floats) -> int:
    """Fill in L and the pivots. Returns how many features vary in their own right."""
    features = len(factor)
    belief = min(channels[0].support / (_POINTS_PER_FEATURE * features), 1.0)
    varying = 0
    for j in range(features):
        row, reading = j * (j + 1) // 2, readings[1 + j]
        pivot = covariance[row + j]
        reading.floor = 1e-10 * pivot + (1e-12 * reading.expected) ** 2 + 1 / _HUGE
        for k in range(j):
            factor[j, k] = 0.0
            if readings[1 + k].varies:
                shared = belief * covariance[row + k]
                for m in range(k):
                    shared -= factor[j, m] * factor[k, m] * readings[1 + m].pivot
                factor[j, k] = min(max(shared / readings[1 + k].pivot, -_STEEPEST), _STEEPEST)
                pivot -= factor[j, k] * shared
        factor[j, j] = 1.0
        reading.pivot = pivot
        reading.varies = pivot > reading.floor
        varying += reading.varies
    return varying


@inner
def _decorrelate(
    points: Floats,
    readings: Records,
    factor: Floats,
    varying: int,
    residuals: Floats,
    pulls: Floats,
) -> None:
    """Fill in the residuals, and the pulls that keep a few far points from swaying the rest."""
    count, features = points.shape
    rank = max(varying, 1)
    closeness = 0.0
    for i in range(count):
        distance = 0.0
        for j in range(features):
            reading = readings[1 + j]
            residual = points[i, j] - reading.expected
            for k in range(j):
                residual -= factor[j, k] * residuals[i, k]
            residuals[i, j] = residual = min(max(residual, -_FARTHEST), _FARTHEST)
            if reading.varies:
                distance += residual * residual / reading.pivot
        pulls[i] = min(distance, _HUGE)
        closeness += 1 / (pulls[i] + rank)
    # The reach grows with the typical distance, so a window that moves as a whole is left alone.
    reach = (rank + 4 * math.sqrt(2 * rank) + 4) * max(count / closeness / rank - 1, 1.0)
    for i in range(count):
        pulls[i] = 1.0 if pulls[i] <= reach else math.sqrt(reach / pulls[i])


@inner
def _read_means(
    points: Floats, channels: Records, readings: Records, residuals: Floats, pulls: Floats
) -> None:
    count, features = points.shape
    for j in range(features):
        channel, reading = channels[1 + j], readings[1 + j]
        total = shift = squares = 0.0
        for i in range(count):
            total += pulls[i] * residuals[i, j]
            shift += pulls[i] * (points[i, j] - reading.expected)
        reading.error, reading.shift = total / count, shift / count
        for i in range(count):
            squares += (pulls[i] * residuals[i, j] - reading.error) ** 2
        reading.scatter = squares / max(count - 1, 1)
        reading.sampling = 1 / count
        reading.effect, reading.unit = abs(reading.error), 1.0
        variance = forecast_variance(channel, channel.inner, reading.sampling, 1.0)
        read_normal(channel, reading, variance, reading.floor)
        # A constant feature, or a copy, says nothing until it stops being one.
        reading.judged &= reading.varies or abs(reading.z) > 1


@inner
def _read_spread(channels: Records, readings: Records, count: int) -> bool:
    """The cube root of a variance is close to normal. False if no feature has a spread."""
    channel, reading = channels[SPREAD_CHANNEL], readings[SPREAD_CHANNEL]
    ratios = rank = reading.effect = reading.unit = 0.0
    for index in range(1, len(channels) - 2):
        usual, feature = channels[index].inner, readings[index]
        ratios += min(feature.scatter / max(usual, feature.floor), _HUGE)
        rank += usual > feature.floor
        reading.effect = max(reading.effect, abs(math.sqrt(feature.scatter) - math.sqrt(usual)))
        reading.unit = max(reading.unit, 1.5 * math.sqrt(usual))
    reading.scatter = ratios / rank if rank else 0.0
    if not rank or channel.support < 3:
        return False
    reading.sampling = 2 / (9 * rank * (count - 1))
    reading.expected = channel.mean - reading.sampling
    reading.error = reading.scatter ** (1 / 3) - reading.expected
    read_normal(channel, reading, forecast_variance(channel, 1.0, reading.sampling, 1.0), 1e-12)
    return True


@inner
def farthest_point(
    channels: Records, readings: Records, residuals: Floats, count: int
) -> tuple[int, float]:
    """Its row, and its distance from the window's mean in standard deviations."""
    farthest, greatest = 0, 0.0
    for i in range(count):
        distance = 0.0
        for j in range(residuals.shape[1]):
            feature = readings[1 + j]
            usual = max(channels[1 + j].inner, feature.floor)
            distance += (residuals[i, j] - feature.error) ** 2 / usual
        if distance > greatest:
            farthest, greatest = i, distance
    return farthest, math.sqrt(min(greatest, _HUGE) * count / (count - 1))


@inner
def _read_outlier(channels: Records, readings: Records, residuals: Floats, count: int) -> None:
    """The greatest distance is taken to be Gumbel, so it grows with the log of the count."""
    channel, reading = channels[OUTLIER_CHANNEL], readings[OUTLIER_CHANNEL]
    row, distance = farthest_point(channels, readings, residuals, count)
    variance = max(channel.error, 0.01) if channel.seen >= 2 else 0.0
    reading.profile = math.log(count)
    growth = _GUMBEL_SCALE * math.sqrt(variance) * (reading.profile - channel.inner)
    reading.expected = channel.mean + growth
    reading.error = distance - reading.expected
    reading.sampling = reading.unit = 0.0
    for j in range(residuals.shape[1]):
        reading.unit = max(reading.unit, abs(residuals[row, j] - readings[1 + j].error))
    reading.effect = reading.unit * reading.error / max(distance, 1e-12)
    read_normal(channel, reading, variance, 1e-12)


@inner
def outlier_surprise(reading: Record) -> float:
    """−log of the Gumbel tail, made heavier for as long as its scale is vague."""
    reduced = reading.error / (_GUMBEL_SCALE * math.sqrt(reading.variance)) + 0.5772
    surprise = reduced if reduced > 20 else -math.log(-math.expm1(-math.exp(min(-reduced, 20.0))))
    shape: float = reading.df
    return shape * math.log1p(surprise / shape)


@inner
def read_points(
    points: Floats,
    channels: Records,
    readings: Records,
    covariance: Floats,
    factor: Floats,
    residuals: Floats,
    pulls: Floats,
) -> None:
    """Read at least one point. The features' readings must hold what is `expected`."""
    count = len(points)
    varying = _factorise(channels, readings, covariance, factor)
    _decorrelate(points, readings, factor, varying, residuals, pulls)
    _read_means(points, channels, readings, residuals, pulls)
    if count > 1 and _read_spread(channels, readings, count):
        _read_outlier(channels, readings, residuals, count)


@inner
def shift_share(readings: Records) -> float:
    """How much of the window's shift may be learned from."""
    share = 1.0
    for index in range(1, len(readings) - 2):
        if abs(readings[index].error) > readings[index].limit:
            share = min(share, readings[index].limit / abs(readings[index].error))
    return share


@inner
def _scatter_share(reading: Record) -> float:
    """How much of the window's scatter may be learned from."""
    most = _FIRST_SPREAD_CLIP
    if reading.measured and reading.limit < math.inf:
        most = max(reading.expected + reading.limit, 1.0) ** 3
    return most / reading.scatter if reading.scatter > most else 1.0


@inner
def _learn_spread(
    channels: Records, readings: Records, count: int, share: float, memory: float
) -> None:
    spread, outlier = channels[SPREAD_CHANNEL], channels[OUTLIER_CHANNEL]
    evidence = min(count - 1.0, 10.0) ** 0.5
    spread.support = spread.support * (1 - 1 / VARIANCE_MEMORY) + evidence
    for index in range(1, len(channels) - 2):
        channel, reading = channels[index], readings[index]
        scatter = reading.scatter * (share if channel.inner > reading.floor else 1.0)
        channel.inner += evidence / spread.support * (scatter - channel.inner)
    if readings[SPREAD_CHANNEL].measured:
        reading = readings[SPREAD_CHANNEL]
        learn_normal(spread, reading, clipped_error(reading), memory)
        reading = readings[OUTLIER_CHANNEL]
        outlier.inner += gain(outlier.seen, memory) * (reading.profile - outlier.inner)
        learn_normal(
            outlier, reading, reading.expected - outlier.mean + clipped_error(reading), memory
        )


@inner
def learn_points(
    points: Floats,
    channels: Records,
    readings: Records,
    covariance: Floats,
    pulls: Floats,
    memory: float,
) -> None:
    count, features = points.shape
    moved = shift_share(readings)
    scattered = _scatter_share(readings[SPREAD_CHANNEL]) if count > 1 else 1.0
    weight = gain(channels[1].seen, VARIANCE_MEMORY)
    for j in range(features):
        one = readings[1 + j]
        for k in range(j + 1):
            other = readings[1 + k]
            products = 0.0
            for i in range(count):
                products += (pulls[i] * (points[i, j] - one.expected) - one.shift) * (
                    pulls[i] * (points[i, k] - other.expected) - other.shift
                )
            product = scattered * products / count
            if channels[1].seen >= 1:
                product += moved * moved * one.shift * other.shift / one.inflation
            cell = j * (j + 1) // 2 + k
            covariance[cell] += weight * (product - covariance[cell])
    channels[0].support = channels[0].support * (1 - 1 / VARIANCE_MEMORY) + count
    if count > 1:
        _learn_spread(channels, readings, count, scattered, memory)
    for j in range(features):
        channel, reading = channels[1 + j], readings[1 + j]
        if not channel.seen >= 1:
            channel.mean = reading.expected
        learn_normal(channel, reading, moved * reading.shift, memory)
