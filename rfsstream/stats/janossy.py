"""The distribution of the Janossy density k! ηₖ ∏ f(xᵢ) of a pattern of k points.

A point's *score* is -log f(x). Theorems 1 and 2 of Luca et al. (2018), and their simulation for
other densities, are all one sum over lengths,

    G(v) = Σₖ ηₖ P(k scores add up to at least log(k! ηₖ) - log v),

and differ only in the *tail*: that probability, for arrays of lengths and of totals.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled
from rfsstream.stats.lengths import LengthLaw
from rfsstream.stats.special import log_f_sf, log_gamma_sf

Tail = Callable[[Floats, Floats], Floats]

# A simulated tail is a table with a row for each of these lengths, and a column for each chance.
# Both are part of the format of stored models.
SIMULATED_LENGTHS = np.array([1.0, 2, 3, 4, 5, 6, 8, 11, 16, 24, 40, 64, 128])
SIMULATED_CHANCES = np.concatenate(([1.0], special.ndtr(-np.linspace(-3, 3.4, 33))))
_LOG_CHANCES = np.log(SIMULATED_CHANCES)
_SIMULATED_PATTERNS = 40_000
_SLOPE_COLUMNS = 6  # the last columns, whose slope continues the table
_TIE = 1e-9
_LOG_2PI = float(np.log(2 * np.pi))


def janossy_p_value(law: LengthLaw, totals: Floats, tail: Tail) -> float:
    """G(v), given the total log(k! ηₖ) - log v that each of the law's lengths must reach."""
    first = int(law.lengths[0] == 0)  # the empty pattern's total is exactly 0
    empty = float(law.masses[0]) if first and totals[0] <= _TIE else 0.0
    return min(1.0, empty + _dot(law.masses[first:], tail(law.lengths[first:], totals[first:])))


@compiled
def gaussian_tail(dimension: int, lengths: Floats, totals: Floats) -> Floats:
    """Theorem 1: twice a total, less its least possible value, is χ² with kd degrees of freedom."""
    chances = np.empty(len(lengths))
    for i, length in enumerate(lengths):
        shape = length * dimension / 2
        chances[i] = np.exp(log_gamma_sf(shape, max(totals[i] - shape * _LOG_2PI, 0.0)))
    return chances


@compiled
def exponential_tail(evidence: int, lengths: Floats, totals: Floats) -> Floats:
    """Theorem 2: twice a total of k unit exponentials is χ² with 2k degrees of freedom.

    If their unit is not known but the mean of m = `evidence` > 0 others, total/k is F(2k, 2m).
    """
    logs = np.empty(len(lengths))
    for i, length in enumerate(lengths):
        total = max(totals[i], 0.0)
        if evidence:
            logs[i] = log_f_sf(total / length, 2 * length, 2.0 * evidence)
        else:
            logs[i] = log_gamma_sf(length, total)
    return np.exp(logs)


def simulate_totals(scores: Floats, rng: np.random.Generator) -> Floats:
    """The table for `simulated_tail`: quantiles of (total - k·mean)/√k, drawing from `scores`."""
    centred, totals, rows = scores - scores.mean(), np.zeros(_SIMULATED_PATTERNS), []
    for length in range(1, int(SIMULATED_LENGTHS[-1]) + 1):
        totals += rng.choice(centred, _SIMULATED_PATTERNS)
        if length in SIMULATED_LENGTHS:
            rows.append(np.quantile(totals, 1 - SIMULATED_CHANCES) / np.sqrt(length))
    return np.array(rows)


@compiled
def simulated_tail(mean: float, table: Floats, lengths: Floats, totals: Floats) -> Floats:
    """Read the table's nearest row. Past its last column the tail is exponential."""
    chances = np.ones(len(lengths))
    for i, length in enumerate(lengths):
        row = table[np.searchsorted(SIMULATED_LENGTHS, 1.2 * length) - 1]
        excess = (totals[i] - _TIE - length * mean) / np.sqrt(length)
        column = int(np.searchsorted(row, excess))
        if column == 0:
            continue
        left, right = (column - 1, column) if column < len(row) else (-_SLOPE_COLUMNS, -1)
        slope = (_LOG_CHANCES[right] - _LOG_CHANCES[left]) / max(row[right] - row[left], _TIE)
        chances[i] = np.exp(_LOG_CHANCES[right] + slope * (excess - row[right]))
    return chances


@compiled
def _dot(left: Floats, right: Floats) -> float:
    return float((left * right).sum())
