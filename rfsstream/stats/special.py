"""Tail probabilities for compiled code, as natural logarithms so that they never underflow.

Each takes and returns scalars, and costs about the same whatever the size of its arguments.
`sf` is the upper tail P(X > x), and `cdf` the lower.
"""

import math

from rfsstream.stats.compiling import compiled

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG_HALF = math.log(0.5)
_TOLERANCE = 1e-13
_MAX_TERMS = 1000

# Continued fractions need ever more terms near the mean as the shapes grow. Above this shape, and
# within this many standard deviations, a saddlepoint approximation is good to 1e-6 instead.
_LARGE_SHAPE = 3000.0
_CENTRE = 4.0

# Below this shape an upper tail is lost in 1 − cdf, but is proportional to the shape.
_TINY_SHAPE = 1e-8


@compiled
def log_complement(log_p: float) -> float:
    """log(1 − p)."""
    if log_p > _LOG_HALF:
        return math.log(-math.expm1(min(log_p, 0.0)))
    return math.log1p(-math.exp(log_p))


@compiled
def log_add(log_p: float, log_q: float) -> float:
    """log(p + q)."""
    larger, smaller = max(log_p, log_q), min(log_p, log_q)
    if smaller == -math.inf:
        return larger
    return larger + math.log1p(math.exp(smaller - larger))


@compiled
def log_normal_sf(z: float) -> float:
    if z < 0:
        return math.log1p(-0.5 * math.erfc(-z / math.sqrt(2)))
    if z < 35:
        return math.log(0.5 * math.erfc(z / math.sqrt(2)))
    r = 1 / (z * z)
    series = r * (-1 + r * (3 + r * (-15 + r * 105)))
    return -0.5 * z * z - math.log(z) - _LOG_SQRT_2PI + math.log1p(series)


@compiled
def normal_isf_log(log_p: float) -> float:
    """The z whose upper tail has this logarithm: the inverse of `log_normal_sf`."""
    sign = 1.0
    if log_p > _LOG_HALF:
        sign, log_p = -1.0, log_complement(log_p)
    t = math.sqrt(-2 * log_p)
    if t > 1e4:
        return sign * (t - (math.log(t) + _LOG_SQRT_2PI) / t if t < math.inf else t)
    # Abramowitz and Stegun 26.2.23 is good to 4.5e-4; each Halley step triples the digits.
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    for _ in range(2):
        log_tail = log_normal_sf(z)
        hazard = math.exp(-0.5 * z * z - _LOG_SQRT_2PI - log_tail)
        step = (log_tail - log_p) / hazard
        z += step / (1 + 0.5 * step * (hazard - z))
    return sign * z


@compiled
def _stirling_error(a: float) -> float:
    """log Γ(a) less Stirling's formula for it."""
    if a < 15:
        return math.lgamma(a) - (a - 0.5) * math.log(a) + a - _LOG_SQRT_2PI
    r = 1 / (a * a)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / a


@compiled
def _cubic_remainder(e: float) -> float:
    """(log(1 + e) − e + e²/2) / e³, for |e| below 0.1."""
    total = 0.0
    for power in range(15, 2, -1):
        total = 1 / power - e * total
    return total


@compiled
def _deviance(a: float, mean: float, gap: float) -> float:
    """a·log(a / mean) + gap, where gap is mean − a, without cancellation."""
    e = gap / a
    if abs(e) < 0.1:
        return gap * e * (0.5 - e * _cubic_remainder(e))
    ratio = mean / a
    return gap - a * (math.log(ratio) if 0 < ratio < math.inf else math.log(mean) - math.log(a))


@compiled
def log_beta_term(a: float, b: float, x: float, y: float) -> float:
    """log(xᵃ yᵇ / B(a, b)), where y is 1 − x."""
    total = a + b
    if total < 1000:
        log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(total)
        return a * math.log(x) + b * math.log(y) - log_beta
    # Large log-gammas would cancel, so their leading terms are cancelled by hand.
    gap = b * x - a * y
    return (
        0.5 * math.log(min(a, b) * (max(a, b) / total))
        - _LOG_SQRT_2PI
        - (_deviance(a, total * x, gap) + _deviance(b, total * y, -gap))
        - (_stirling_error(a) + _stirling_error(b) - _stirling_error(total))
    )


@compiled
def _is_central(a: float, b: float, gap: float) -> bool:
    return min(a, b) > _LARGE_SHAPE and gap * gap * (1 / a + 1 / b) < _CENTRE**2


@compiled
def _log_saddlepoint_cdf(a: float, b: float, gap: float) -> float:
    """Lugannani and Rice's formula for a beta variable, or a gamma one if a shape is infinite."""
    scale = math.sqrt(1 / a + 1 / b)
    skew = 2 * (_cubic_remainder(-gap / b) / b**2 - _cubic_remainder(gap / a) / a**2) / scale**3
    stretch = math.sqrt(1 + gap * scale * skew)
    w = gap * scale * stretch
    correction = math.exp(-0.5 * w * w - _LOG_SQRT_2PI) * skew / (stretch * (1 + stretch))
    return math.log(0.5 * math.erfc(-w / math.sqrt(2)) - correction)


@compiled
def _log_beta_fraction(a: float, b: float, x: float, y: float) -> float:
    """DiDonato and Morris's continued fraction, by Lentz's method, for x below the mean."""
    shortfall = a * y - b * x + 1
    value = upper = shortfall / (a + 1)  # every term is over a, which may be tiny
    lower, scale = 0.0, 1 / a
    for m in range(1, _MAX_TERMS):
        step = x / (a + (2 * m - 1))
        shared = m * (b - m) * step
        numerator = (a + (m - 1)) * scale * (a + b + (m - 1)) * step * shared
        denominator = m + shared + (a + m) / (a + (2 * m + 1)) * (shortfall + m * (1 + y))
        lower = 1 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        value *= upper * lower
        scale = 1.0
        if abs(upper * lower - 1) < _TOLERANCE:
            break
    return min(log_beta_term(a, b, x, y) - math.log(a * value), 0.0)


@compiled
def log_beta_cdf(a: float, b: float, x: float, y: float) -> float:
    """The regularised incomplete beta function Iₓ(a, b).

    `y` is 1 − x, which the caller can often form without rounding. The upper tail is
    `log_beta_cdf(b, a, y, x)`.
    """
    if x <= 0:
        return -math.inf
    if y <= 0:
        return 0.0
    gap = b * x - a * y
    if _is_central(a, b, gap):
        return _log_saddlepoint_cdf(a, b, gap)
    if gap < y - x:
        return _log_beta_fraction(a, b, x, y)
    shape = max(b, _TINY_SHAPE)
    return log_complement(_log_beta_fraction(shape, a, y, x)) + math.log(b / shape)


@compiled
def _log_gamma_term(a: float, x: float) -> float:
    """log(xᵃ e⁻ˣ / Γ(a))."""
    if a < 1000:
        return a * math.log(x) - x - math.lgamma(a)
    return 0.5 * math.log(a) - _LOG_SQRT_2PI - _deviance(a, x, x - a) - _stirling_error(a)


@compiled
def _log_gamma_lower_fraction(a: float, x: float) -> float:
    """The limit of the beta function's fraction as b grows, for x below a + 1."""
    shortfall = a - x + 1
    value = upper = shortfall / (a + 1)
    lower, scale = 0.0, 1 / a
    for m in range(1, _MAX_TERMS):
        step = x / (a + (2 * m - 1))
        numerator = (a + (m - 1)) * scale * m * step * step
        denominator = m + m * step + (a + m) / (a + (2 * m + 1)) * (shortfall + 2 * m)
        lower = 1 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        value *= upper * lower
        scale = 1.0
        if abs(upper * lower - 1) < _TOLERANCE:
            break
    return min(_log_gamma_term(a, x) - math.log(a * value), 0.0)


@compiled
def _log_gamma_upper_fraction(a: float, x: float) -> float:
    """Legendre's continued fraction, for x above a + 1."""
    value = upper = x - a + 1
    lower = 0.0
    for m in range(1, _MAX_TERMS):
        numerator, denominator = m * (a - m), x - a + (2 * m + 1)
        lower = 1 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        value *= upper * lower
        if abs(upper * lower - 1) < _TOLERANCE:
            break
    return _log_gamma_term(a, x) - math.log(value)


@compiled
def log_gamma_cdf(a: float, x: float) -> float:
    """The regularised lower incomplete gamma function P(a, x)."""
    if x <= 0:
        return -math.inf
    if x == math.inf:
        return 0.0
    if _is_central(a, math.inf, x - a):
        return _log_saddlepoint_cdf(a, math.inf, x - a)
    if x < a + 1:
        return _log_gamma_lower_fraction(a, x)
    return log_complement(_log_gamma_upper_fraction(a, x))


@compiled
def log_gamma_sf(a: float, x: float) -> float:
    """The regularised upper incomplete gamma function Q(a, x)."""
    if x == math.inf:
        return -math.inf
    if _is_central(a, math.inf, x - a):
        return _log_saddlepoint_cdf(math.inf, a, a - x)
    if x < a + 1:
        shape = max(a, _TINY_SHAPE)
        return log_complement(log_gamma_cdf(shape, x)) + math.log(a / shape if x > 0 else 1.0)
    return _log_gamma_upper_fraction(a, x)


@compiled
def log_chi2_sf(x: float, df: float) -> float:
    if df == 2 and x > 0:
        return -0.5 * x
    if df == 4 and 0 < x < math.inf:
        return math.log1p(0.5 * x) - 0.5 * x
    return log_gamma_sf(0.5 * df, 0.5 * x)


@compiled
def log_f_sf(f: float, df1: float, df2: float) -> float:
    odds = f * (df1 / df2)
    if odds <= 0:
        return 0.0
    if df1 == 2:
        return -0.5 * df2 * math.log1p(odds)
    return log_beta_cdf(0.5 * df2, 0.5 * df1, 1 / (1 + odds), odds / (1 + odds))
