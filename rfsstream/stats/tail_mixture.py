"""Learn how heavy a statistic's tail really is, in a few bytes.

A nominal −log p is exponential with mean 1 if the model behind it holds. The mixture is a fixed
list of laws that it might follow instead. A stream keeps one weight for each, updated by Bayes'
rule, and a value's p-value is the weighted mean of the laws' tails.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled

Weights = NDArray[np.float32]

LAWS = 32

# Tails are tabulated on a grid that is even in log(1 + value).
_CELLS = 128
_CELLS_PER_LOG = 14.0
_SMALLEST_TAIL = 1e-200

# The laws: generalised Pareto (scales for each shape), and exponential with a share of wild values.
_PARETO_SCALES = {
    0.0: (1.0, 0.6, 0.8, 1.25, 1.6),
    0.1: (0.55, 0.75, 1.0, 1.3, 2.0),
    0.25: (0.45, 0.65, 0.9, 1.3, 2.0),
    0.45: (0.3, 0.5, 0.75, 1.1, 2.0),
    0.7: (0.2, 0.4, 0.7, 1.3),
}
_WILD_SHARES = (0.004, 0.012, 0.035, 0.1)
_WILD_LAW = (7.0, 0.6)  # scale and shape
_WILD_PRIOR = 1.3

# Values below this range all teach the same, and so do those above it: the body of the
# distribution says little about its tail, and one disaster must not excuse the next.
_INFORMATIVE = (1.0, 20.0)
_GROSS = 40.0  # beyond this value every tail falls faster, whatever has been learned
_FORGETTING = 1e-3  # the share of the weights that returns to the prior at each step


class TailMixture(NamedTuple):
    tails: Floats  # grid × laws: P(value > grid point)
    likelihoods: Floats  # cells × laws
    priors: Floats  # statistics × laws
    first_weights: Weights  # the same, as a stream keeps them


def _pareto_tail(value: Floats, scale: float, shape: float) -> Floats:
    if shape == 0:
        return np.exp(-value / scale)
    return (1 + shape * value / scale) ** (-1 / shape)


def _laws() -> Iterator[tuple[float, float, float]]:
    """Each law's scale, shape, and share of wild values. The nominal law is first."""
    for shape, scales in _PARETO_SCALES.items():
        yield from ((scale, shape, 0.0) for scale in scales)
    yield from product((0.7, 1.0), [0.0], _WILD_SHARES)


def build_mixture(nominal_shares: Sequence[float]) -> TailMixture:
    """For each statistic, give the prior probability that its model holds."""
    grid = np.expm1(np.arange(_CELLS + 1) / _CELLS_PER_LOG)
    scales, shapes, wild = np.array(list(_laws())).T
    tails = (1 - wild) * np.column_stack([*map(partial(_pareto_tail, grid), scales, shapes)])
    tails += wild * _pareto_tail(grid, *_WILD_LAW)[:, None]
    tails = np.maximum(tails, _SMALLEST_TAIL)

    low, high = np.searchsorted(grid, _INFORMATIVE)
    likelihoods = tails[:-1] - tails[1:]
    likelihoods[:low] = 1 - tails[low]
    likelihoods[high:] = tails[high]

    plausible = np.exp(-2 * shapes - 2 * np.log(scales) ** 2) * np.where(wild, _WILD_PRIOR, 1)
    priors = np.outer(1 - np.array(nominal_shares), plausible / plausible.sum())
    priors[:, 0] += nominal_shares
    tails /= 1 + (grid[:, None] / _GROSS) ** 2
    return TailMixture(tails, likelihoods, priors, priors.astype(np.float32))


@compiled
def _position(value: float) -> tuple[int, float]:
    """The value's cell of the grid, and how far along the cell it lies."""
    position = math.log1p(value) * _CELLS_PER_LOG if value > 0 else 0.0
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
def tail_probability(tails: Floats, weights: Weights, value: float) -> float:
    """The chance of a greater value than this one."""
    cell, along = _position(value)
    start, end = _cell_tails(tails, weights, cell)
    p = start * (end / start) ** along
    return p if 0 < p < 1 else 1.0


@compiled
def tail_quantile(tails: Floats, weights: Weights, p: float) -> float:
    """The value whose `tail_probability` is p."""
    # Start from the nominal law's answer, which is seldom many cells away.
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
def learn_tail(mixture: TailMixture, statistic: int, weights: Weights, value: float) -> None:
    cell, _ = _position(value)
    evidence = 0.0
    for law in range(LAWS):
        evidence += weights[law] * mixture.likelihoods[cell, law]
    kept = (1 - _FORGETTING) / evidence
    for law in range(LAWS):
        posterior = weights[law] * mixture.likelihoods[cell, law] * kept
        weights[law] = posterior + _FORGETTING * mixture.priors[statistic, law]
