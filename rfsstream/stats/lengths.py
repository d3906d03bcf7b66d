"""Distributions of a pattern's length, in the form that sums over lengths need."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import lru_cache
from math import lgamma, sqrt

import numpy as np
from scipy import special

from rfsstream.stats.arrays import Floats

# A wider law is summed over this many of its lengths, so that a rate of a million stays cheap.
MAX_LENGTHS = 256
_NEGLIGIBLE = 1e-16
_USUAL_RANGE = (0.005, 0.995)


class LengthLaw:
    """Lengths k, the share of patterns that each stands for, and log ηₖ = log P(N = k)."""

    def __init__(
        self,
        lengths: Floats,
        log_probability: Callable[[Floats], Floats],
        masses: Floats | None = None,
    ) -> None:
        """Without `masses`, the lengths must be evenly spaced."""
        logs = log_probability(lengths)
        masses = np.exp(logs) if masses is None else masses
        kept = masses > _NEGLIGIBLE
        self.lengths, self.masses = lengths[kept], masses[kept] / masses[kept].sum()
        self.log_weights = logs[kept] + special.gammaln(self.lengths + 1)
        self.mean = float(self.masses @ self.lengths)
        self._log_probability = log_probability
        self._lengths: list[float] = self.lengths.tolist()
        self._below: list[float] = [0.0, *self.masses.cumsum().tolist()]
        self.low, self.high = (self._lengths[bisect_left(self._below, q) - 1] for q in _USUAL_RANGE)

    def log_weight(self, length: int) -> float:
        """log(k! ηₖ), which is -inf for a length that cannot occur."""
        index = bisect_left(self._lengths, length)
        if self._lengths[index : index + 1] == [length]:
            return float(self.log_weights[index])
        return float(self._log_probability(np.array([float(length)]))[0]) + lgamma(length + 1)

    def p_value(self, length: int) -> float:
        """Twice the smaller tail."""
        up_to = self._below[bisect_right(self._lengths, length)]
        from_here = 1 - self._below[bisect_left(self._lengths, length)]
        return max(0.0, min(1.0, 2 * up_to, 2 * from_here))


@lru_cache(maxsize=1024)
def poisson_law(rate: float) -> LengthLaw:
    def log_probability(k: Floats) -> Floats:
        return np.asarray(special.xlogy(k, rate) - rate - special.gammaln(k + 1))

    return LengthLaw(_lengths_about(rate, rate), log_probability)


@lru_cache(maxsize=1024)
def binomial_law(trials: int, chance: float) -> LengthLaw:
    def log_probability(k: Floats) -> Floats:
        misses = np.maximum(trials - k, 0)
        ways = -np.log1p(trials) - special.betaln(k + 1, misses + 1)
        logs = ways + special.xlogy(k, chance) + special.xlog1py(misses, -chance)
        return np.where(k <= trials, logs, -np.inf)

    mean = trials * chance
    return LengthLaw(_lengths_about(mean, mean * (1 - chance)), log_probability)


@lru_cache(maxsize=1024)
def binned_law(edges: tuple[int, ...], masses: tuple[float, ...]) -> LengthLaw:
    """Bin i holds the lengths from `edges[i]` up to, but not including, `edges[i + 1]`."""
    bounds, shares = np.array(edges, dtype=np.float64), np.array(masses)
    widths = np.diff(bounds)
    logs = np.concatenate(([-np.inf], np.log(shares / widths), [-np.inf]))
    middles = bounds[:-1] + widths // 2
    return LengthLaw(middles, lambda k: logs[bounds.searchsorted(k, side="right")], shares)


def smoothed_histogram(counts: Floats, share: float) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Bins for `binned_law`, when each of a pattern's points is kept with chance `share`.

    A length that history happens to lack is not impossible, so a negative binomial with the same
    moments gets the weight that Witten–Bell smoothing gives to unseen values.
    """
    size = counts.mean() ** 2 / max(counts.var() - counts.mean(), 1e-6 * counts.mean())
    mean = share * counts.mean()
    dispersion = 1 + mean / size
    reach = 9 * sqrt(mean * dispersion)
    first = max(0.0, min(share * counts.min(), mean - reach))
    last = max(share * counts.max(), mean) + reach + 25 * dispersion
    edges = np.unique(np.floor(np.linspace(sqrt(first), sqrt(last), MAX_LENGTHS) ** 2))

    seen, repeats = np.unique(counts, return_counts=True)
    misses = seen[:, None] + 1 - edges
    thinned = np.where(misses > 0, special.betainc(np.maximum(misses, 1), edges, 1 - share), 1.0)
    smooth = special.betainc(size, edges, 1 / dispersion)
    below = np.where(edges > 0, repeats @ thinned + len(seen) * smooth, 0.0)
    masses = np.maximum(np.diff(below) / (len(counts) + len(seen)), _NEGLIGIBLE)
    return tuple(map(int, edges)), tuple(np.minimum(masses, 1.0).tolist())


def _lengths_about(mean: float, variance: float) -> Floats:
    reach = 8 * sqrt(variance) + 12 * min(variance, 1) ** 0.25
    first, last = max(0, int(mean - reach)), int(mean + reach) + 2
    return np.arange(first, last, 1 + (last - first) // MAX_LENGTHS, dtype=np.float64)
