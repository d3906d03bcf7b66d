"""A series of counts: negative binomial about a level, times the season's profile."""

import math

import numpy as np

from rfsstream.detectors.calibrated.channel import (
    FEWEST_SEEN,
    MEAN_MEMORY,
    VARIANCE_MEMORY,
    clip_width,
    clipped_error,
    degrees_of_freedom,
    forecast_variance,
    gain,
    learn_variance,
)
from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.state import Record
from rfsstream.stats.residuals import (
    count_to_normal,
    normal_to_count,
    normal_to_t,
    t_to_normal,
    z_of_surprise,
)
from rfsstream.stats.special import normal_isf_log

_PRECISION = 1 / 200  # sparse or bursty counts are remembered until their mean is known this well
_LONGEST_MEMORY = 5000.0
_BUSIEST_HOUR = 8.0  # the hour that a clock change adds or drops may be this many average ones
_SMALL_COUNT = 10.0  # above this, errors are weighed in proportion to the count


@inner
def relative_variance(channel: Record) -> float:
    """The count's variance over its squared mean."""
    return max(channel.error, channel.sampling) / channel.size if channel.size > 0 else 0.0


@inner
def _memory(channel: Record, usual: float) -> float:
    return max(usual, min(relative_variance(channel) / _PRECISION, _LONGEST_MEMORY))


@inner
def count_level(channel: Record) -> float:
    """The count that is expected for each unit of the profile."""
    if not channel.seen >= 1:
        return 1.0
    level: float = max(channel.mean, 0.5 / min(channel.age, _LONGEST_MEMORY)) / channel.inner
    return level


@inner
def read_count(
    channel: Record, reading: Record, count: float, visits: float, exposure: float
) -> None:
    """The reading must hold the `profile` and `wobble`.

    `visits` is how many counts the profile rests on: infinity if there is no season.
    """
    profile = reading.profile
    mean = count_level(channel) * profile
    vagueness = 1 / visits
    if channel.seen >= 1:
        vagueness += profile / (channel.inner * min(channel.age, 2 * _memory(channel, MEAN_MEMORY)))
    reading.measured = exposure == 1
    reading.judged = channel.seen >= FEWEST_SEEN
    reading.expected = mean
    if exposure != 1:
        # Expect whatever is nearest to the count, among all that the odd hour could explain.
        other = mean * max(1 + _BUSIEST_HOUR * (exposure - 1), 1e-6)
        reading.expected = mean = min(max(count, min(mean, other)), max(mean, other))
    reading.error = count - mean
    reading.inflation = 1 + vagueness
    reading.variance = forecast_variance(channel, 1.0, mean, mean * mean)
    reading.variance *= reading.inflation * reading.wobble
    reading.df = degrees_of_freedom(channel)
    reading.unit = 1 / mean
    reading.effect = abs(reading.error) / mean
    t = count_to_normal(count, mean, reading.variance)
    reading.z = t_to_normal(t, reading.df)
    # If even an empty window would be less far out, there is no other tail to allow for.
    reading.one_tailed = t > 1 and t > -count_to_normal(0.0, mean, reading.variance)
    reading.limit = math.inf
    if channel.seen >= 2 and abs(t) > clip_width(reading.df):
        edge = normal_to_count(math.copysign(clip_width(reading.df), t), mean, reading.variance)
        reading.limit = max(abs(edge - mean), 1.0)


@inner
def learn_count(channel: Record, reading: Record, memory: float) -> None:
    error = clipped_error(reading)
    # The forecast and the count together say more about the true mean than either alone.
    mean = reading.expected + error * (1 - 1 / reading.inflation)
    weight = 1 / (mean + _SMALL_COUNT) ** 2
    square = weight * error * error / (reading.inflation * reading.wobble)
    memory = _memory(channel, memory)
    variance_memory = max(VARIANCE_MEMORY, 3 * memory)
    learn_variance(channel, square, weight * mean, weight * mean * mean, variance_memory)
    share = gain(channel.age, memory)
    channel.mean += share * (reading.expected + error - channel.mean)
    profile = channel.inner + share * (reading.profile - channel.inner)
    channel.inner = max(profile, min(channel.inner, reading.profile))  # rounding must not leave 0
    channel.seen += 1
    channel.age += 1


@inner
def count_range(reading: Record, surprise: float) -> tuple[float, float]:
    """The lowest and highest counts that are less surprising than this."""
    t = normal_to_t(z_of_surprise(surprise), reading.df)
    low = np.ceil(normal_to_count(-t, reading.expected, reading.variance))
    if low == 0:
        one_tailed = normal_to_t(normal_isf_log(-surprise), reading.df)
        t = min(t, max(one_tailed, -count_to_normal(0.0, reading.expected, reading.variance)))
    return low, max(np.floor(normal_to_count(t, reading.expected, reading.variance)), low)
