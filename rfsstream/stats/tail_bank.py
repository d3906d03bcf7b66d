"""Learn how heavy a statistic's tail really is, in a few bytes.

A *surprise* is −log of a nominal p-value: exponential with mean 1 if the model behind it holds.
The bank is a fixed list of laws that it might follow instead. A stream keeps one weight for each,
updated by Bayes' rule, and a surprise's p-value is the weighted mean of the laws' tails.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfsstream.stats.arrays import Floats, compiled

Weights = NDArray[np.float32]

LAWS = 32

# Tails are tabulated on a grid that is even in log(1 + surprise).
_CELLS = 128
_CELLS_PER_LOG = 14.0
_SMALLEST_TAIL = 1e-200


class TailBank(NamedTuple):
    tails: Floats  # grid × laws: P(surprise > grid point)
    likelihoods: Floats  # cells × laws
    priors: Floats  # statistics × laws
    forgetting: float  # the share of the weights that returns to the prior at each step


def _pareto_tail(surprise: Floats, scale: float, shape: float) -> Floats:
    if shape == 0:
        return np.exp(-surprise / scale)
    return (1 + shape * surprise / scale) ** (-1 / shape)


def build_bank(body=1.5, top=20.0, forgetting=1e-3, nominal=(0.3,) * 5, wild=(7.0, 0.6), decay=2.0, cont=0.3, taper=40.0, power=2) -> TailBank:
    grid = np.expm1(np.arange(_CELLS + 1) / _CELLS_PER_LOG)
    laws = [(1.0, 0.0, 0.0)]
    laws += [(s, 0.0, 0.0) for s in (0.6, 0.8, 1.25, 1.6)]
    laws += [(s, 0.1, 0.0) for s in (0.55, 0.75, 1.0, 1.3, 2.0)]
    laws += [(s, 0.25, 0.0) for s in (0.45, 0.65, 0.9, 1.3, 2.0)]
    laws += [(s, 0.45, 0.0) for s in (0.3, 0.5, 0.75, 1.1, 2.0)]
    laws += [(s, 0.7, 0.0) for s in (0.2, 0.4, 0.7, 1.3)]
    laws += [(s, 0.0, e) for s in (0.7, 1.0) for e in (0.004, 0.012, 0.035, 0.1)]
    tails = np.column_stack(
        [(1 - e) * _pareto_tail(grid, s, x) + e * _pareto_tail(grid, *wild) for s, x, e in laws]
    )
    tails = np.maximum(tails, _SMALLEST_TAIL)
    low, high = np.searchsorted(grid, [body, top])
    likelihoods = tails[:-1] - tails[1:]
    likelihoods[:low] = 1 - tails[low]
    likelihoods[high:] = tails[high]
    base = np.array([math.exp(-decay * x - 2 * math.log(s) ** 2) * (cont if e else 1) for s, x, e in laws])
    priors = np.array([base / base.sum() * (1 - share) for share in nominal])
    priors[:, 0] += nominal
    tails = tails / (1 + (grid[:, None] / taper) ** power)
    return TailBank(tails, likelihoods, priors, forgetting)


@compiled
def _position(surprise: float) -> tuple[int, float]:
    """The surprise's cell of the grid, and how far along the cell it lies."""
    position = math.log1p(surprise) * _CELLS_PER_LOG if surprise > 0 else 0.0
    if position >= _CELLS:
        return _CELLS - 1, 1.0
    return int(position), position - int(position)


@compiled
def _cell_tails(tails: Floats, weights: Weights, cell: int) -> tuple[float, float]:
    start = end = 0.0
    for law in range(LAWS):
        start += weights[law] * tails[cell, law]
        end += weights[law] * tails[cell + 1, law]
    return start, end


@compiled
def tail_probability(tails: Floats, weights: Weights, surprise: float) -> float:
    """The chance of a greater surprise than this one."""
    cell, along = _position(surprise)
    start, end = _cell_tails(tails, weights, cell)
    p = start * (end / start) ** along
    return p if 0 < p < 1 else 1.0


@compiled
def tail_quantile(tails: Floats, weights: Weights, p: float) -> float:
    """The surprise whose `tail_probability` is p."""
    # No law is far from the nominal one, so the answer is seldom many cells from its answer.
    cell, _ = _position(-math.log(p))
    start, end = _cell_tails(tails, weights, cell)
    while start < p and cell > 0:
        cell -= 1
        start, end = _cell_tails(tails, weights, cell)
    while end > p and cell < _CELLS - 1:
        cell += 1
        start, end = _cell_tails(tails, weights, cell)
    along = math.log(p / start) / math.log(end / start)
    return math.expm1((cell + (along if 0 < along < 1 else 1.0)) / _CELLS_PER_LOG)


@compiled
def learn_tail(bank: TailBank, statistic: int, weights: Weights, surprise: float) -> None:
    cell, _ = _position(surprise)
    evidence = 0.0
    for law in range(LAWS):
        evidence += weights[law] * bank.likelihoods[cell, law]
    kept = (1 - bank.forgetting) / evidence
    for law in range(LAWS):
        posterior = weights[law] * bank.likelihoods[cell, law] * kept
        weights[law] = posterior + bank.forgetting * bank.priors[statistic, law]
