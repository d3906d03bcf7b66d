"""A statistic's in-control tail probability, as a small table that a model file can hold."""

import math
from bisect import bisect_left
from itertools import pairwise
from operator import neg
from typing import Annotated

import msgspec
import numpy as np
from scipy.special import softmax

from rfsstream.stats.arrays import Floats

SMALLEST_P = 1e-300

# The prior of the generalised Pareto shape: near an exponential tail unless the data insist.
_SHAPES = np.linspace(1e-6, 1.0, 21)[:, None, None]
_PRIOR_MEAN_SHAPE = 0.1
# Both in units of the mean excess over the tail's threshold.
_SCALES = np.geomspace(0.02, 8.0, 80)[None, :, None]
_EXCESSES = np.concatenate([np.arange(0.5, 6.0, 0.5), np.geomspace(6.0, 1e4, 16)])

_Finite = Annotated[float, msgspec.Meta(ge=-1e300, le=1e300)]


class Survival(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """P(S ≥ s) at rising values of s. Its logarithm is linear between them and beyond the last.

    >>> table = Survival.of(np.array([0.0, 2.0]), np.array([1.0, 0.01]))
    >>> round(table.p_value(1.0), 9), round(table.limit(0.001), 9)
    (0.1, 3.0)
    """

    statistics: list[_Finite]
    log_p: list[Annotated[float, msgspec.Meta(ge=-1e300, le=0)]]

    def __post_init__(self) -> None:
        if not 2 <= len(self.statistics) == len(self.log_p):
            raise ValueError("a table needs two or more statistics, and a log_p for each")
        rising = all(a < b for a, b in pairwise(self.statistics))
        if not rising or any(a <= b for a, b in pairwise(self.log_p)):
            raise ValueError("a table's statistics must rise and its log_p must fall")

    @classmethod
    def of(cls, statistics: Floats, p_values: Floats) -> "Survival":
        """Tabulate sorted pairs, leaving out those that add nothing to the one before."""
        knots, log_p = [float(statistics[0])], [0.0]
        logs = np.log(np.maximum(p_values, SMALLEST_P)).round(10)
        for statistic, value in zip(statistics.tolist()[1:], logs.tolist()[1:], strict=True):
            if statistic > knots[-1] and value < log_p[-1]:
                knots.append(statistic)
                log_p.append(value)
        if len(knots) == 1:  # the statistic never varied: anything well above it is unheard of
            knots.append(knots[0] + max(abs(knots[0]), 1.0))
            log_p.append(math.log(1e-12))
        return cls(knots, log_p)

    @classmethod
    def predictive(cls, sample: Floats, tail_size: int, knots: int = 24) -> "Survival":
        """The chance that a new value is as large, from a sample of the same distribution.

        Ranks give the body. Over the largest `tail_size` values it is a generalised Pareto tail,
        averaged over the posterior of its parameters, so a short sample gives cautious p-values.
        """
        ordered, size = np.sort(sample), len(sample)
        ranks = size - np.geomspace(size, tail_size + 1, knots).round().astype(np.int64)
        body = np.unique(ordered[ranks])
        # The value after a tie is a knot too, or the step between them would be smoothed away.
        ties = np.searchsorted(ordered, body, "right")
        ties = ties[(ties - np.searchsorted(ordered, body) > 1) & (ties < size)]
        body = np.union1d(body, ordered[ties])
        body_p = (size - np.searchsorted(ordered, body)) / (size + 1)
        excesses = ordered[ordered > body[-1]] - body[-1]
        if not len(excesses):
            return cls.of(body, body_p)
        unit = excesses.mean()
        tail_p = (len(excesses) + 1) / (size + 1) * _pareto_tail(excesses / unit)
        return cls.of(np.append(body, body[-1] + unit * _EXCESSES), np.append(body_p, tail_p))

    @classmethod
    def empirical(cls, sample: Floats) -> "Survival":
        """The sample's own quantiles, by which nothing exceeds its largest value."""
        p_values = np.geomspace(1.0, 1e-6, 61)
        return cls.of(np.quantile(sample, 1 - p_values), p_values)

    def p_value(self, statistic: float) -> float:
        above = bisect_left(self.statistics, statistic)
        if above == 0:
            return 1.0
        log_p = _along(self.statistics, self.log_p, above, statistic)
        return max(math.exp(min(log_p, 0.0)), SMALLEST_P)

    def limit(self, p_value: float) -> float:
        """The statistic above which p-values are smaller than this one."""
        log_p = math.log(p_value)
        above = max(bisect_left(self.log_p, -log_p, key=neg), 1)
        return _along(self.log_p, self.statistics, above, log_p)


def _along(xs: list[float], ys: list[float], end: int, x: float) -> float:
    """The height at x of the segment that ends at `end`, or of the last one."""
    end = min(end, len(xs) - 1)
    return ys[end] + (x - xs[end]) / (xs[end] - xs[end - 1]) * (ys[end] - ys[end - 1])


def _pareto_tail(excesses: Floats) -> Floats:
    """The posterior chance of exceeding each of `_EXCESSES`, with a flat prior on log scale."""
    log_density = -np.log(_SCALES) - (1 + 1 / _SHAPES) * np.log1p(_SHAPES * excesses / _SCALES)
    posterior = softmax(log_density.sum(axis=2, keepdims=True) - _SHAPES / _PRIOR_MEAN_SHAPE)
    tails = np.exp(-np.log1p(_SHAPES * _EXCESSES / _SCALES) / _SHAPES)
    chances: Floats = (posterior * tails).sum(axis=(0, 1))
    return chances
