"""Correlated, overdispersed counts that share one Gamma frailty.

θ ~ Gamma(ρ, 1) and, given θ, independent Xᵢ ~ Poisson(λᵢθ). Each series is negative binomial with
mean ρλᵢ and variance ρλᵢ(1 + λᵢ), and so is their total; two series have covariance ρλᵢλⱼ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rfsstream.stats.arrays import Floats

MAX_SHAPE = 1e8  # as good as Poisson, while the Gamma density can still be computed
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def count_tail(counts: Floats | float, rate: Floats | float, shape: float) -> Floats:
    """P(X ≥ count), for one series or for the total."""
    counts = np.maximum(counts, 1e-300)
    # Two equal forms: each loses its digits where the other keeps them.
    small: Floats = special.betainc(counts, shape, rate / (1 + rate))
    if np.max(rate) < 1e6:
        return small
    return np.where(rate < 1e6, small, special.betaincc(shape, counts, 1 / (1 + rate)))


def count_limit(p_value: float, rate: float, shape: float) -> float:
    """The largest count whose tail probability is at least `p_value`."""
    low, high = 0.0, max(math.ceil(rate * shape), 1.0)
    while count_tail(high, rate, shape) >= p_value:
        low, high = high, 2 * high
    while low < (middle := (low + high) // 2) < high:
        low, high = (middle, high) if count_tail(middle, rate, shape) >= p_value else (low, middle)
    return low


@dataclass(frozen=True)
class Frailty:
    """The distribution with rates λ and shape ρ.

    >>> process = Frailty(np.array([0.4817503, 0.7339683]), 6.5388904)
    >>> round(1 / float(process.any_above(np.array([[7.0, 10.0]]))[0]), 3)
    13.585
    """

    rates: Floats
    shape: float

    @classmethod
    def fit(cls, rows: Floats) -> "Frailty":
        """Maximum likelihood: ρλᵢ is the mean of series i, and ρ depends on the totals alone.

        A series that was always zero is given half a count, so that its first is not impossible.
        """
        shape = _fit_shape(rows.sum(axis=1))
        return cls(np.maximum(rows.sum(axis=0), 0.5) / len(rows) / shape, shape)

    @cached_property
    def means(self) -> Floats:
        return self.rates * self.shape

    @cached_property
    def deviations(self) -> Floats:
        deviations: Floats = np.sqrt(self.means * (1 + self.rates))
        return deviations

    @cached_property
    def total_rate(self) -> float:
        return float(self.rates.sum())

    @cached_property
    def whitening(self) -> Floats:
        """W such that (X − mean) W has unit covariance, each column staying close to its series."""
        roots = np.sqrt(self.means)
        common = np.outer(roots, roots) / self.means.sum()
        shrink = 1 - 1 / math.sqrt(1 + self.total_rate)
        matrix: Floats = (np.eye(len(roots)) - shrink * common) / roots[:, None]
        return matrix

    def shifted(self, factors: Floats | float) -> "Frailty":
        return Frailty(self.rates * factors, self.shape)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        means = rng.gamma(self.shape, size=(size, 1)) * self.rates
        return rng.poisson(np.minimum(means, 1e18)).astype(np.float64)  # NumPy's largest mean

    def standardised(self, counts: Floats) -> Floats:
        scores: Floats = (counts - self.means) / self.deviations
        return scores

    def any_above(self, limits: Floats) -> Floats:
        """P(Xᵢ > limitᵢ for some i), for each row of whole, non-negative limits.

        It is ∫ H(θ) dG(θ), where G is the frailty's distribution and H that chance given θ. Either
        can be far steeper than the other, so the nodes go only where both are changing.
        """
        firsts = limits + 1
        singles = count_tail(firsts, self.rates, self.shape)
        least = singles.max(axis=1)
        ignored = np.maximum(1e-7 * least, 1e-300)
        starts = special.gammaincinv(firsts, ignored[:, None]) / self.rates
        ends = special.gammainccinv(firsts, 1e-9) / self.rates
        low = np.maximum(starts.min(axis=1), special.gammaincinv(self.shape, ignored))
        high = np.minimum(ends.min(axis=1), special.gammainccinv(self.shape, ignored))
        low, high = np.maximum(low, 1e-300), np.maximum(high, 1e-300)
        half = np.log(np.maximum(high, low) / low)[:, None] / 2
        frailties = high[:, None] * np.exp(half * (_NODES - 1))
        none_above = np.zeros_like(frailties)  # as a logarithm, which keeps small chances exact
        for first, start, rate in zip(firsts.T, starts.T, self.rates, strict=True):
            means = np.where(frailties > start[:, None], rate * frailties, 0.0)  # 0 is quick
            none_above += special.log1p(-special.gammainc(first[:, None], means))
        log_weights = self.shape * np.log(frailties) - frailties - special.gammaln(self.shape)
        inside = (-np.expm1(none_above) * np.exp(log_weights) * half) @ _WEIGHTS
        total = inside + special.gammaincc(self.shape, high)
        chances: Floats = np.clip(total, least, np.minimum(singles.sum(axis=1), 1.0))
        return chances


def _fit_shape(totals: Floats) -> float:
    """The root of the negative binomial's score, or a large shape if there is no overdispersion."""
    from scipy.optimize import brentq  # slow to import, and a worker with a model never fits

    mean = float(totals.mean())

    def score(log_shape: float) -> float:
        shape = math.exp(log_shape)
        gain = special.digamma(totals + shape).mean() - special.digamma(shape)
        return float(gain - math.log1p(mean / shape))

    largest = min(1000 * max(mean, 1.0), MAX_SHAPE)
    if totals.var() <= mean or score(math.log(largest)) >= 0:
        return largest
    return math.exp(brentq(score, math.log(1e-12), math.log(largest)))
