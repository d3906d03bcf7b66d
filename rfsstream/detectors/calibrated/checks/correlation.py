"""`correlation`: the relation between the features has changed.

Within a window, the features less what the earlier ones usually explain are uncorrelated. This is
the likelihood-ratio test of that, which a change in any one feature's scale alone leaves quiet.
"""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.interface import (
    BROAD,
    RESTARTED,
    Check,
    Memory,
    Observation,
    Statistic,
)
from rfsstream.detectors.calibrated.compiling import kernel, record, view
from rfsstream.detectors.calibrated.state import FIRST_FEATURE
from rfsstream.detectors.contract import DIRECTION, EXPECTED, FEATURE, OBSERVED, CheckSpec
from rfsstream.stats.arrays import Floats
from rfsstream.stats.special import log_f_sf

_SPEC = CheckSpec(
    "correlation",
    (
        "the correlation of {feature} with another feature is {observed}, "
        "expected about {expected}",
        "the relation between the features is unusual",
    ),
)
MOST_FEATURES = 32  # the work for each point grows with their square
FEWEST_POINTS = 5
TRUST = 0.15  # real points are seldom Gaussian
FEWEST_WINDOWS = 8
MEMORY = 500.0  # windows
CLIP = 8.0  # a window is learned as at most this many times the mean
_LARGEST_CORRELATION = 0.999  # so that a few points in a line are not infinitely unusual

# The statistic for each pair is χ² with mean 1 for Gaussian points, and larger for heavy tails.
STATE = record(seen="f4", level="f4", variance="f4")
_FOUND = record(statistic="f8", pairs="f8")
_PRODUCTS_AT = _FOUND.itemsize


@kernel
def _products(seen: Observation, products: Floats, means: Floats) -> None:
    """The covariance of the decorrelated features within the window."""
    count, features = seen.decorrelated[: len(seen.window.values)].shape
    for j in range(features):
        total = 0.0
        for i in range(count):
            total += seen.decorrelated[i, j]
        means[j] = total / count
        for k in range(j + 1):
            total = 0.0
            for i in range(count):
                total += (seen.decorrelated[i, j] - means[j]) * (seen.decorrelated[i, k] - means[k])
            products[j, k] = products[k, j] = total / count


@kernel
def _varies(seen: Observation, products: Floats, j: int) -> bool:
    residual = seen.residuals[FIRST_FEATURE + j]
    return bool(residual.varies and products[j, j] > residual.floor)


def score(memory: Memory, seen: Observation) -> None:
    count, features = seen.window.values.shape
    state, found = view(memory.state, STATE, 1)[0], view(memory.scratch, _FOUND, 1)[0]
    found.pairs = 0.0
    if count < FEWEST_POINTS:
        return
    table = view(memory.scratch[_PRODUCTS_AT:], np.float64, (features + 1, features))
    _products(seen, table[:features], table[features])
    total, pairs = 0.0, 0
    for j in range(features):
        for k in range(j):
            if _varies(seen, table, j) and _varies(seen, table, k):
                r = table[j, k] / math.sqrt(table[j, j]) / math.sqrt(table[k, k])
                total -= math.log1p(-(min(abs(r), _LARGEST_CORRELATION) ** 2))
                pairs += 1
    if not pairs:
        return
    found.statistic, found.pairs = (count - 2.5) * total / pairs, pairs  # Bartlett's correction
    if not state.seen >= FEWEST_WINDOWS:
        return
    # A scaled χ² with the learned mean and variance (Satterthwaite), both of them estimates.
    level = max(float(state.level), 1.0)
    df = min(max(2 * level**2 / (abs(state.variance) + 1e-9), 1.0), pairs)
    neg_log_p = -log_f_sf(found.statistic / level, df, 2.0 * min(state.seen, MEMORY))
    memory.result.neg_log_p[0], widest = max(neg_log_p, 0.0), 0.0
    for j in range(features):
        widest = max(widest, table[j, j])
    if math.sqrt(widest) < seen.options.min_feature_change:
        memory.result.allowed[0] = 0.0


def learn(memory: Memory, seen: Observation) -> None:
    state, found = view(memory.state, STATE, 1)[0], view(memory.scratch, _FOUND, 1)[0]
    if not found.pairs or seen.key.run > 1:
        return
    largest = CLIP * max(state.level, 1.0) if state.seen >= FEWEST_WINDOWS else math.inf
    error = min(found.statistic, largest) - state.level
    state.seen = min(max(state.seen, 0.0) + 1, MEMORY)
    state.level += error / state.seen
    state.variance = (1 - 1 / state.seen) * (state.variance + error**2 / state.seen)


def reset(memory: Memory, seen: Observation, reason: int) -> None:
    if reason == RESTARTED:
        view(memory.state, STATE, 1)[0].seen = 0.0


@kernel
def _covariance(seen: Observation, products: Floats, j: int, k: int, is_usual: bool) -> float:
    """Of two of the user's features, in the window or as usual."""
    total = 0.0
    for a in range(j + 1):
        if is_usual and a <= k:
            usual = seen.channels[FIRST_FEATURE + a].within_variance
            total += seen.factor[j, a] * seen.factor[k, a] * usual
        for b in range(0 if is_usual else k + 1):
            total += seen.factor[j, a] * seen.factor[k, b] * products[a, b]
    return total


@kernel
def _correlation(seen: Observation, products: Floats, j: int, k: int, is_usual: bool) -> float:
    scale = math.sqrt(max(_covariance(seen, products, j, j, is_usual), 0.0))
    scale *= math.sqrt(max(_covariance(seen, products, k, k, is_usual), 0.0))
    return _covariance(seen, products, j, k, is_usual) / scale if scale > 0 else math.nan


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    """The pair whose correlation has changed most, by the later of its two features."""
    features, largest = seen.shape.features, 0.0
    products = view(memory.scratch[_PRODUCTS_AT:], np.float64, (features, features))
    for j in range(features):
        for k in range(j):
            observed = _correlation(seen, products, j, k, False)
            usual = _correlation(seen, products, j, k, True)
            if largest < abs(observed - usual) <= 2:
                largest = abs(observed - usual)
                details[FEATURE], details[OBSERVED], details[EXPECTED] = j, observed, usual
                details[DIRECTION] = 1.0 if observed > usual else -1.0


CHECK = Check(
    _SPEC,
    score,
    explain,
    learn,
    reset,
    statistics=(Statistic(trust=TRUST, span=BROAD),),
    state_type=STATE,
    state_count=lambda _: 1,
    scratch_bytes=lambda shape, _: _PRODUCTS_AT + 8 * shape.features * (shape.features + 1),
    optional=True,
    features=range(2, MOST_FEATURES + 1),
)
