"""How the points lie about their own mean: their spread, and the farthest of them.

Throughout, `channels` and `residuals` are a whole baseline's.
"""

import math

from rfsstream.detectors.calibrated.compiling import Record, Records, kernel
from rfsstream.detectors.calibrated.constants import (
    FIRST_SPREAD_CLIP,
    LEAST_FARTHEST_VARIANCE,
    MOST_SPREAD_POINTS,
    SPREAD_SUPPORT,
    VARIANCE_MEMORY,
)
from rfsstream.detectors.calibrated.forecast.channel import (
    clipped_error,
    forecast_variance,
    learn_normal,
    smoothing_weight,
    standardise,
)
from rfsstream.detectors.calibrated.forecast.features import HUGE
from rfsstream.detectors.calibrated.state import FARTHEST, FIRST_FEATURE, SPREAD
from rfsstream.stats.arrays import Floats

GUMBEL_SCALE = math.sqrt(6) / math.pi  # over its standard deviation


@kernel
def measure_spread(channels: Records, residuals: Records, features: int, count: int) -> bool:
    """The cube root of a variance is close to normal. False if no feature has a spread."""
    channel, residual = channels[SPREAD], residuals[SPREAD]
    ratios = rank = residual.effect = residual.unit = 0.0
    for index in range(FIRST_FEATURE, FIRST_FEATURE + features):
        usual, feature = channels[index].within_variance, residuals[index]
        ratios += min(feature.scatter / max(usual, feature.floor), HUGE)
        rank += usual > feature.floor
        residual.effect = max(residual.effect, abs(math.sqrt(feature.scatter) - math.sqrt(usual)))
        residual.unit = max(residual.unit, 1.5 * math.sqrt(usual))
    residual.variance_ratio = ratios / rank if rank else 0.0
    if not rank or channel.support < SPREAD_SUPPORT:
        return False
    residual.sampling = 2 / (9 * rank * (count - 1))
    residual.expected = channel.level - residual.sampling
    residual.error = residual.variance_ratio ** (1 / 3) - residual.expected
    standardise(
        channel, residual, forecast_variance(channel, 1.0, residual.sampling, 1.0), 1e-12, 0.0
    )
    return True


@kernel
def farthest_point(
    channels: Records, residuals: Records, decorrelated: Floats, count: int
) -> tuple[int, float]:
    """Its row, and its distance from the window's mean in standard deviations."""
    farthest, greatest = 0, 0.0
    for i in range(count):
        distance = 0.0
        for j in range(decorrelated.shape[1]):
            feature = residuals[FIRST_FEATURE + j]
            usual = max(channels[FIRST_FEATURE + j].within_variance, feature.floor)
            distance += (decorrelated[i, j] - feature.error) ** 2 / usual
        if distance > greatest:
            farthest, greatest = i, distance
    return farthest, math.sqrt(min(greatest, HUGE) * count / (count - 1))


@kernel
def measure_farthest(
    channels: Records, residuals: Records, decorrelated: Floats, count: int
) -> None:
    """The greatest distance is taken to be Gumbel, so it grows with the log of the count."""
    channel, residual = channels[FARTHEST], residuals[FARTHEST]
    row, distance = farthest_point(channels, residuals, decorrelated, count)
    variance = max(channel.squared_error, LEAST_FARTHEST_VARIANCE) if channel.seen >= 2 else 0.0
    growth = GUMBEL_SCALE * math.sqrt(variance) * (math.log(count) - channel.mean_log_count)
    residual.expected = channel.level + growth
    residual.error = distance - residual.expected
    residual.sampling = residual.unit = 0.0
    for j in range(decorrelated.shape[1]):
        offset = decorrelated[row, j] - residuals[FIRST_FEATURE + j].error
        residual.unit = max(residual.unit, abs(offset))
    residual.effect = residual.unit * residual.error / max(distance, 1e-12)
    standardise(channel, residual, variance, 1e-12, 0.0)


@kernel
def scatter_share(spread: Record) -> float:
    """How much of the window's scatter may be learned from."""
    most = FIRST_SPREAD_CLIP
    if spread.measured and spread.limit < math.inf:
        most = max(spread.expected + spread.limit, 1.0) ** 3
    return most / spread.variance_ratio if spread.variance_ratio > most else 1.0


@kernel
def learn_scatter(
    channels: Records, residuals: Records, features: int, count: int, share: float, memory: float
) -> None:
    spread, farthest = channels[SPREAD], channels[FARTHEST]
    evidence = min(count - 1.0, MOST_SPREAD_POINTS) ** 0.5
    spread.support = spread.support * (1 - 1 / VARIANCE_MEMORY) + evidence
    for index in range(FIRST_FEATURE, FIRST_FEATURE + features):
        channel, residual = channels[index], residuals[index]
        scatter = residual.scatter * (share if channel.within_variance > residual.floor else 1.0)
        channel.within_variance += evidence / spread.support * (scatter - channel.within_variance)
    if residuals[SPREAD].measured:
        learn_normal(spread, residuals[SPREAD], clipped_error(residuals[SPREAD]), memory)
        residual, weight = residuals[FARTHEST], smoothing_weight(farthest.seen, memory)
        farthest.mean_log_count += weight * (math.log(count) - farthest.mean_log_count)
        shift = residual.expected - farthest.level + clipped_error(residual)
        learn_normal(farthest, residual, shift, memory)
