"""A series of counts: negative binomial about a level, times the season's profile."""

import math

from rfsstream.detectors.calibrated.compiling import Record, Records, kernel
from rfsstream.detectors.calibrated.constants import (
    BUSIEST_HOUR,
    COUNT_PRECISION,
    COUNT_VARIANCE_MEMORY,
    FEWEST_SEEN,
    LONGEST_COUNT_MEMORY,
    MEAN_MEMORY,
    SMALL_COUNT,
    SMOOTHER_FLOOR,
    SMOOTHER_SHARE,
    VARIANCE_MEMORY,
)
from rfsstream.detectors.calibrated.forecast.channel import (
    clip_width,
    clipped_error,
    degrees_of_freedom,
    forecast_variance,
    learn_variance,
    smoothing_weight,
)
from rfsstream.stats.residuals import count_to_normal, normal_to_count, t_to_normal


@kernel
def relative_variance(channel: Record) -> float:
    """The count's variance over its squared mean."""
    scale: float = channel.excess_scale
    return max(channel.squared_error, channel.sampling) / scale if scale > 0 else 0.0


@kernel
def _memory(channel: Record, usual: float) -> float:
    return max(usual, min(relative_variance(channel) / COUNT_PRECISION, LONGEST_COUNT_MEMORY))


@kernel
def count_level(channel: Record) -> float:
    """The count that is expected for each unit of the profile."""
    if not channel.seen >= 1:
        return 1.0
    level: float = max(channel.level, 0.5 / min(channel.age, LONGEST_COUNT_MEMORY))
    return float(level / channel.mean_profile)


@kernel
def expected_total(residuals: Records, series: int) -> float:
    expected = 0.0
    for index in range(series):
        expected += residuals[index].expected
    return expected


@kernel
def measure_count(
    channel: Record, residual: Record, count: float, visits: float, exposure: float
) -> None:
    """The residual must hold the `profile`, `dispersion`, `offset` and `staleness`.

    `visits` is how many counts the profile rests on: infinity if there is no season.
    """
    profile = residual.profile
    level = count_level(channel)
    # A smoother can run below zero, and a few empty windows do not prove a rate of 0.
    least = min(level, SMOOTHER_FLOOR / channel.mean_profile) if channel.seen >= 1 else level
    mean = max(level + residual.offset, least, SMOOTHER_SHARE * level) * profile
    uncertainty = 1 / visits + residual.staleness
    if channel.seen >= 1:
        windows = min(channel.age, 2 * _memory(channel, MEAN_MEMORY))
        uncertainty += profile / (channel.mean_profile * windows)
    residual.measured = exposure == 1
    residual.scored = channel.seen >= FEWEST_SEEN
    residual.expected = mean
    if exposure != 1:
        # Expect whatever is nearest to the count, among all that the odd hour could explain.
        other = mean * max(1 + BUSIEST_HOUR * (exposure - 1), 1e-6)
        residual.expected = mean = min(max(count, min(mean, other)), max(mean, other))
    residual.error = count - mean
    residual.inflation = 1 + uncertainty
    residual.variance = forecast_variance(channel, 1.0, mean, mean * mean)
    residual.variance *= residual.inflation * residual.dispersion
    # No whole number with this mean varies less, however long it has been 0.
    residual.variance = max(residual.variance, mean * (1 - mean))
    residual.df = degrees_of_freedom(channel)
    residual.unit = 1 / mean
    residual.effect = abs(residual.error) / mean
    t = count_to_normal(count, mean, residual.variance)
    residual.z = t_to_normal(t, residual.df)
    residual.limit = math.inf
    if channel.seen >= 2 and abs(t) > clip_width(residual.df):
        edge = normal_to_count(math.copysign(clip_width(residual.df), t), mean, residual.variance)
        residual.limit = max(abs(edge - mean), 1.0)


@kernel
def learn_count(channel: Record, residual: Record, memory: float) -> None:
    error = clipped_error(residual)
    # The forecast and the count together say more about the true mean than either alone.
    mean = residual.expected + error * (1 - 1 / residual.inflation)
    weight = 1 / (mean + SMALL_COUNT) ** 2
    square = weight * error * error / (residual.inflation * residual.dispersion)
    memory = _memory(channel, memory)
    variance_memory = max(VARIANCE_MEMORY, COUNT_VARIANCE_MEMORY * memory)
    learn_variance(channel, square, weight * mean, weight * mean * mean, variance_memory)
    share = smoothing_weight(channel.age, memory)
    channel.level += share * (residual.expected + error - channel.level)
    profile = channel.mean_profile + share * (residual.profile - channel.mean_profile)
    # Rounding must not leave 0.
    channel.mean_profile = max(profile, min(channel.mean_profile, residual.profile))
    channel.seen += 1
    channel.age += 1
