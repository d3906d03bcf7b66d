"""Put counts and Student's t on the scale of a standard normal, and take them back."""

import math

from rfsstream.stats.compiling import compiled
from rfsstream.stats.special import log_normal_sf

# Adding a sixth to a Poisson count makes its deviance residual agree with the mid-p value.
_CONTINUITY = 1 / 6


@compiled
def neg_log_p_of_z(z: float) -> float:
    """−log of the chance of a standard normal this far out, on either side."""
    return max(-log_normal_sf(abs(z)) - math.log(2), 0.0)


@compiled
def t_to_normal(t: float, df: float) -> float:
    """Wallace's approximation."""
    return math.copysign(math.sqrt((df - 0.5) * math.log1p(min(t * t, 1e300) / df)), t)


@compiled
def normal_to_t(z: float, df: float) -> float:
    return math.copysign(math.sqrt(df * math.expm1(min(z * z / (df - 0.5), 200.0))), z)


@compiled
def _half_deviance(count: float, mean: float, variance: float) -> tuple[float, float]:
    """With its slope. Negative binomial, or a scaled Poisson if the variance is below the mean."""
    gap = count - mean
    slope = math.log1p(gap / mean) if gap > -0.5 * mean else math.log(count / mean)
    if variance <= mean * (1 + 1e-6):
        return (count * slope - gap) * mean / variance, slope * mean / variance
    shape = mean * mean / (variance - mean)
    mixing = math.log1p(max(gap / (mean + shape), 1e-15 - 1))
    return count * slope - (count + shape) * mixing, slope - mixing


@compiled
def _continuity(mean: float, variance: float) -> float:
    """Less for counts that are steadier than Poisson's, or a constant one would seem high."""
    return _CONTINUITY * min(max(variance / mean, 1e-9), 1.0)


@compiled
def _skew(mean: float, variance: float) -> float:
    """What the gamma part of a negative binomial takes off the mean of its deviance residual."""
    return min(math.sqrt(max(variance - mean, 0.0)) / (3 * mean), 0.6)


@compiled
def count_to_normal(count: float, mean: float, variance: float) -> float:
    """The count's deviance residual, centred. Mean and variance must be positive."""
    deviance, slope = _half_deviance(count + _continuity(mean, variance), mean, variance)
    z = math.copysign(math.sqrt(2 * max(deviance, 0.0)), slope) + _skew(mean, variance)
    return min(z, 0.0) if count == 0 else z


@compiled
def normal_to_count(z: float, mean: float, variance: float) -> float:
    """The inverse of `count_to_normal`, not rounded, and 0 if no count is that low."""
    root, least = z - _skew(mean, variance), _continuity(mean, variance)
    relative = root * math.sqrt(variance) / mean
    count = max(mean * max(1 + relative / 3, 0.0) ** 3, least)
    if root > 0:
        count = max(min(count, mean + 2 * relative * mean * (1 + relative)), mean * (1 + relative))
    # Newton's method: the deviance is convex, so no step crosses the mean.
    for _ in range(30):
        deviance, slope = _half_deviance(count, mean, variance)
        if slope * root <= 0:
            break
        step = (deviance - 0.5 * root * root) / slope
        if count <= least and step >= 0:
            break
        count = max(count - step, least)
        if abs(step * slope) < 0.1 * abs(root):  # z was within 0.1 before this step
            break
    return count - least
