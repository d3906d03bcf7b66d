"""Peaks over a threshold: where to put it, how to check it, and the law of the largest peak."""

from math import exp, expm1, log, log1p

import numpy as np

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled

_TABLE_SHARES = (0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)
MIN_EXCEEDANCES = 5


def tail_threshold(scores: Floats) -> float:
    """The rule of thumb that leaves n^⅔ / log log n of n scores above it. It needs n ≥ 10."""
    n = len(scores)
    return float(np.quantile(scores, 1 - n ** (2 / 3) / (n * log(log(n)))))


def mean_excess_table(scores: Floats) -> list[dict[str, float]]:
    """Mean excesses over rising thresholds. Where the tail is exponential they level off."""
    rows = []
    for threshold in np.unique(np.quantile(scores, 1 - np.array(_TABLE_SHARES))).tolist():
        excesses = scores[scores > threshold] - threshold
        if len(excesses) >= MIN_EXCEEDANCES:
            rows.append(
                {
                    "threshold": threshold,
                    "exceedances": len(excesses),
                    "mean_excess": float(excesses.mean()),
                    "standard_error": float(excesses.std(ddof=1) / np.sqrt(len(excesses))),
                }
            )
    return rows


@compiled
def summarise_excesses(scores: Floats, threshold: float, scale: float) -> tuple[int, float, float]:
    """How many scores pass the threshold, their total excess, and the largest excess, in scales."""
    count, total, largest = 0, 0.0, -np.inf
    for score in scores:
        excess = (score - threshold) / scale
        largest = max(largest, excess)
        if excess > 0:
            count, total = count + 1, total + excess
    return count, total, largest


def gumbel_p_value(excess: float, rate: float, evidence: int = 0) -> float:
    """The chance that a pattern's largest score passes the threshold by `excess` scales.

    `rate` is the mean number of exceedances, and `evidence` the number that gave the scale
    (0 if it is known).
    """
    if evidence and excess > 0:
        excess = evidence * log1p(excess / evidence)
    return -expm1(-rate * exp(min(-excess, 100.0)))
