"""The distribution of the Janossy density k! ηₖ ∏ f(xᵢ) of a pattern of k points.

A point's *score* is -log f(x). Theorems 1 and 2 of Luca et al. (2018), and their simulation for
other densities, are all one sum over lengths,

    G(v) = Σₖ ηₖ P(k scores add up to at least log(k! ηₖ) - log v),

and differ only in the *tail*: that probability, for arrays of lengths and of totals.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from rfsstream.stats.arrays import Floats, compiled
from rfsstream.stats.lengths import LengthLaw

Tail = Callable[[Floats, Floats], Floats]

# A simulated tail is a table with a row for each of these lengths, and a column for each chance.
# Both are part of the format of stored models.
SIMULATED_LENGTHS = np.array([1.0, 2, 3, 4, 5, 6, 8, 11, 16, 24, 40, 64, 128])
SIMULATED_CHANCES = np.concatenate(([1.0], special.ndtr(-np.linspace(-3, 3.4, 33))))
_LOG_CHANCES = np.log(SIMULATED_CHANCES)
_SIMULATED_PATTERNS = 40_000
_SLOPE_COLUMNS = 6  # the last columns, whose slope continues the table
_TIE = 1e-9


def janossy_p_value(law: LengthLaw, log_density: float, tail: Tail) -> float:
    """G(v): the chance of a pattern whose Janossy density is at most v = exp(`log_density`)."""
    totals = law.log_weights - log_density - _TIE
    chances = tail(np.maximum(law.lengths, 1), totals)
    if law.lengths[0] == 0:
        chances[0] = totals[0] <= 0
    return min(1.0, float(law.masses @ chances))


def gaussian_tail(lengths: Floats, totals: Floats, dimension: int) -> Floats:
    """Theorem 1: twice a total, less its least possible value, is χ² with kd degrees of freedom."""
    shapes = lengths * (dimension / 2)
    return np.asarray(special.gammaincc(shapes, np.maximum(totals - shapes * np.log(2 * np.pi), 0)))


def exponential_tail(lengths: Floats, totals: Floats, evidence: int | None = None) -> Floats:
    """Theorem 2: twice a total of k unit exponentials is χ² with 2k degrees of freedom.

    Where their unit is itself the mean of m = `evidence` exponentials, total/k is F(2k, 2m).
    """
    totals = np.maximum(totals, 0)
    if evidence is None:
        return np.asarray(special.gammaincc(lengths, totals))
    return np.asarray(special.betainc(evidence, lengths, evidence / (evidence + totals)))


def simulate_totals(scores: Floats, rng: np.random.Generator) -> Floats:
    """The table for `simulated_tail`: quantiles of (total - k·mean)/√k, drawing from `scores`."""
    centred, totals, rows = scores - scores.mean(), np.zeros(_SIMULATED_PATTERNS), []
    for length in range(1, int(SIMULATED_LENGTHS[-1]) + 1):
        totals += rng.choice(centred, _SIMULATED_PATTERNS)
        if length in SIMULATED_LENGTHS:
            rows.append(np.quantile(totals, 1 - SIMULATED_CHANCES) / np.sqrt(length))
    return np.array(rows)


@compiled
def simulated_tail(lengths: Floats, totals: Floats, mean: float, table: Floats) -> Floats:
    """Read the table's nearest row. Past its last column the tail is exponential."""
    chances = np.ones(len(lengths))
    for i, length in enumerate(lengths):
        row = table[np.searchsorted(SIMULATED_LENGTHS, 1.2 * length) - 1]
        excess = (totals[i] - length * mean) / np.sqrt(length)
        column = int(np.searchsorted(row, excess))
        if column == 0:
            continue
        left, right = (column - 1, column) if column < len(row) else (-_SLOPE_COLUMNS, -1)
        slope = (_LOG_CHANCES[right] - _LOG_CHANCES[left]) / max(row[right] - row[left], _TIE)
        chances[i] = np.exp(_LOG_CHANCES[right] + slope * (excess - row[right]))
    return chances


@compiled
def mixture_scores(points: Floats, means: Floats, factors: Floats, log_peaks: Floats) -> Floats:
    """-log Σⱼ exp(log_peaks[j] - |(x - means[j]) factors[j]|²/2), for each point x."""
    scores, logs = np.empty(len(points)), np.empty(len(means))
    for i, point in enumerate(points):
        for j in range(len(means)):
            logs[j] = log_peaks[j]
            for column in range(len(point)):
                distance = 0.0
                for row in range(len(point)):
                    distance += (point[row] - means[j, row]) * factors[j, row, column]
                logs[j] -= distance**2 / 2
        scores[i] = -_log_sum_exp(logs)
    return scores


@compiled
def kernel_scores(points: Floats, centres: Floats, bandwidth: float) -> Floats:
    """-log of the mean of round Gaussian kernels, for each point."""
    scores, logs = np.empty(len(points)), np.empty(len(centres))
    log_scale = np.log(len(centres)) + points.shape[1] * np.log(np.sqrt(2 * np.pi) * bandwidth)
    for i, point in enumerate(points):
        for j in range(len(centres)):
            square = 0.0
            for column in range(len(point)):
                square += (point[column] - centres[j, column]) ** 2
            logs[j] = -square / (2 * bandwidth**2)
        scores[i] = log_scale - _log_sum_exp(logs)
    return scores


@compiled
def _log_sum_exp(logs: Floats) -> float:
    largest, total = logs.max(), 0.0
    for value in logs:
        total += np.exp(value - largest)
    return float(largest + np.log(total))
