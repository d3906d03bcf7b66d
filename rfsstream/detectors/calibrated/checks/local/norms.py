"""From a score to a nominal −log p. A maximum over many circles is close to a Gumbel variable."""

import math

from rfsstream.detectors.calibrated.checks.local.constants import (
    DELAY,
    FEWEST_SCORES,
    LEAST_SCALE,
    SCALE_PRIOR,
    SCORE_BEND,
    SCORE_CLIP,
    SCORE_MEMORY,
)
from rfsstream.detectors.calibrated.compiling import Record, kernel

_GUMBEL_MEAN, _GUMBEL_EXCESS = 0.5772, 0.4914  # the mean, and the mean positive deviation from it
_STEPS = 20  # of the square root of a waiting score, in 1


@kernel
def _bent(score: float) -> float:
    return SCORE_BEND * math.log1p(score / SCORE_BEND)


@kernel
def _scale(norm: Record) -> float:
    total: float = norm.seen * norm.excess / _GUMBEL_EXCESS + SCALE_PRIOR
    return max(total / (norm.seen + SCALE_PRIOR), LEAST_SCALE)


@kernel
def neg_log_p(norm: Record, score: float) -> float:
    """NaN until enough scores are learned. The tail is heavier for as long as they are few."""
    if not (norm.seen >= FEWEST_SCORES and score >= 0):
        return math.nan
    reduced = (_bent(score) - norm.level) / _scale(norm) + _GUMBEL_MEAN
    tail = reduced if reduced > 20 else -math.log(-math.expm1(-math.exp(min(-reduced, 20.0))))
    return float(norm.seen * math.log1p(tail / norm.seen))


@kernel
def learn_score(norm: Record, score: float, turn: int) -> None:
    """Put this score in line, unless it is NaN, and learn the one that has waited longest."""
    waited = float(norm.waiting[turn % DELAY])
    norm.waiting[turn % DELAY] = (
        1 + int(min(math.sqrt(_bent(score)) * _STEPS, 254.0)) if score >= 0 else 0
    )
    if not waited:
        return
    error = ((waited - 0.5) / _STEPS) ** 2 - norm.level
    if norm.seen >= FEWEST_SCORES:
        error = min(error, SCORE_CLIP * _scale(norm))
    norm.seen = min(norm.seen + 1, SCORE_MEMORY)
    norm.level += error / norm.seen
    if norm.seen > 1:
        norm.excess += (max(error, 0.0) - norm.excess) / (norm.seen - 1)
