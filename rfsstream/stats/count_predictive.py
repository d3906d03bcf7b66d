"""The negative binomial that a Gamma(c, d) posterior predicts for the next Poisson count.

Its probabilities are Γ(c + n) / (Γ(c) n!) · pᶜ qⁿ, with p = d / (d + 1) and q = 1 − p. Short
distances are walked a count at a time; long ones are searched, so that cost hardly grows with rate.
"""

import math

import numpy as np

from rfsstream.stats.compiling import compiled
from rfsstream.stats.special import log_add, log_beta_cdf, log_beta_term, normal_isf_log

_TIE = 1e-9  # counts whose probabilities differ by less than this share are equally probable
_WALK = 150  # steps that cost about as much as a search
_SMALLEST_DIFFERENCE = 1e-4  # below this, 1 minus a sum has too few digits left


@compiled
def _log_probability(n: float, c: float, p: float, q: float) -> float:
    return log_beta_term(c, n + 1, p, q) - math.log((c + n) * q)


@compiled
def _log_tail(n: float, side: float, c: float, p: float, q: float) -> float:
    """log P(N ≥ n) on side +1, and log P(N ≤ n) on side −1."""
    if n < 0 or (n == 0 and side > 0):
        return 0.0 if side > 0 else -math.inf
    return log_beta_cdf(n, c, q, p) if side > 0 else log_beta_cdf(c, n + 1, p, q)


@compiled
def _first_below(
    level: float,
    by_tail: bool,
    guess: float,
    side: float,
    inner: float,
    c: float,
    p: float,
    q: float,
) -> float:
    """The first count past `inner`, on this side, whose log probability (or tail) is at most
    `level`; −1 if there is none. Steps double from the guess, and then the bracket is halved."""
    outer = math.inf if side > 0 else -1.0
    probe, step = np.floor(guess), 1.0
    while True:
        if not side * inner < side * probe < side * outer:
            probe = np.floor(0.5 * (inner + outer)) if outer < math.inf else 2 * inner + 2
            if not side * inner < side * probe < side * outer:
                return outer
        height = _log_tail(probe, side, c, p, q) if by_tail else _log_probability(probe, c, p, q)
        if height > level:
            inner, probe = probe, probe + side * step
        else:
            outer, probe = probe, probe - side * step
        step *= 2


@compiled
def _walked_p_value(n: float, mode: float, c: float, p: float, q: float) -> float:
    """1 less the more probable counts, met on a walk from n over the mode; 0 if that is too far."""
    k, relative, total = n, 1.0, 0.0
    for _ in range(_WALK):
        if n < mode:
            relative *= (c + k) * q / (k + 1)
            k += 1
        else:
            k -= 1
            relative *= (k + 1) / ((c + k) * q) if k >= 0 else 0.0
        if relative > 1 + _TIE:
            total += relative
        elif (k > mode) == (n < mode):
            return 1 - total * math.exp(_log_probability(n, c, p, q))
    return 0.0


@compiled
def log_count_p_value(n: float, c: float, d: float) -> float:
    """The log of the chance of a count that is no more probable than n."""
    p, q = d / (d + 1), 1 / (d + 1)
    mode = max(np.floor((c - 1) / d), 0.0)
    if n == mode:
        return 0.0
    if abs(n - mode) < _WALK / 2:
        p_value = _walked_p_value(n, mode, c, p, q)
        if p_value > _SMALLEST_DIFFERENCE:
            return math.log(p_value)
    level = _log_probability(n, c, p, q) + _TIE
    if _log_probability(mode, c, p, q) <= level:
        return 0.0
    mirror = 2 * mode - n
    low = _first_below(level, False, min(n, mirror), -1.0, mode, c, p, q)
    high = _first_below(level, False, max(n, mirror), 1.0, mode, c, p, q)
    return min(log_add(_log_tail(low, -1.0, c, p, q), _log_tail(high, 1.0, c, p, q)), 0.0)


@compiled
def count_range(c: float, d: float, alpha: float) -> tuple[float, float]:
    """The narrowest range of counts that leaves out at most alpha / 2 on each side."""
    p, q, mean = d / (d + 1), 1 / (d + 1), c / d
    if mean < _WALK and alpha > 1e-9:
        probability = total = math.exp(-c * math.log1p(1 / d))
        low = 0.0
        for k in range(2 * _WALK):
            if total <= alpha / 2:
                low = k + 1.0
            elif total >= 1 - alpha / 2:
                return low, float(k)
            probability *= (c + k) * q / (k + 1)
            total += probability
    level = math.log(alpha) - math.log(2)
    z = normal_isf_log(level)
    # Cornish and Fisher's quantiles settle it, unless their error could change the whole number.
    spread, centre = math.sqrt(mean / p), mean + (z * z - 1) * (1 + q) / (6 * p) + 0.5
    low, high = centre - z * spread, centre + z * spread
    error = (1 + z) ** 3 * spread / (16 * c * q)
    if max(abs(low % 1 - 0.5), abs(high % 1 - 0.5)) < 0.5 - error:
        return np.floor(low), np.floor(high)
    high = _first_below(level, True, high + 1, 1.0, 0.0, c, p, q) - 1
    return _first_below(level, True, low - 1, -1.0, high, c, p, q) + 1, high
