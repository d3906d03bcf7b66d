"""The model of scores above a threshold, and the p-values of a pattern of them."""

from functools import partial
from math import isinf, log
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from rfsstream.detectors.fitted import Check
from rfsstream.detectors.janossy.detector import IMPOSSIBLE, count_check
from rfsstream.detectors.janossy.lengths import Lengths, Poisson, fit_lengths
from rfsstream.detectors.janossy.parts import Number, Part
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.extremes import (
    MIN_EXCEEDANCES,
    gumbel_p_value,
    mean_excess_table,
    tail_threshold,
)
from rfsstream.stats.janossy import exponential_tail, janossy_p_value

Scale = Annotated[float, msgspec.Meta(ge=1e-6, le=1e100)]


class Outcome(NamedTuple):
    statistic: float
    p_value: float
    outliers: Check  # how many exceedances there are
    extreme: Check  # how large the largest is


class TailModel(Part, frozen=True):
    threshold: Number
    scale: Scale
    lengths: Lengths  # of the pattern of exceedances
    evidence: Annotated[int, msgspec.Meta(ge=1)] | None = None  # exceedances behind the scale

    def judge(self, scores: Floats, *, gumbel: bool) -> Outcome:
        law = self.lengths.law(np.nan)
        excesses = (scores[scores > self.threshold] - self.threshold) / self.scale
        largest = (float(scores.max()) - self.threshold) / self.scale if len(scores) else -np.inf
        outliers = count_check(law, len(excesses))
        extreme = Check(gumbel_p_value(largest, law.mean, self.evidence))
        if gumbel:
            return Outcome(max(largest, 0.0), extreme.p_value, outliers, extreme)

        # Were the scale below the rate, each further exceedance would make a pattern likelier.
        # Scores are then measured in the unit that makes the two equal.
        cost = log(max(self.scale, law.mean))
        log_density = law.log_weight(len(excesses)) - cost * len(excesses) - float(excesses.sum())
        if isinf(log_density):
            return Outcome(IMPOSSIBLE, 0.0, outliers, extreme)
        p_value = janossy_p_value(law, log_density, partial(self._tail, cost))
        return Outcome(-2 * log_density, p_value, outliers, extreme)

    def _tail(self, cost: float, lengths: Floats, totals: Floats) -> Floats:
        return exponential_tail(lengths, totals - cost * lengths, self.evidence)


def fit_tail(
    scores: Floats,
    counts: Floats,
    threshold: float | None,
    scale: float | None,
    rate: float | None,
) -> tuple[TailModel, dict[str, Any]]:
    """Estimate whichever of the last three are None. `counts` are the windows' lengths."""
    threshold = tail_threshold(scores) if threshold is None else threshold
    excesses = scores[scores > threshold + 1e-9] - threshold
    if (scale is None or rate is None) and len(excesses) < MIN_EXCEEDANCES:
        raise FitError(
            f"the fit needs at least {MIN_EXCEEDANCES} scores above the threshold of "
            f"{threshold:.3g}, and has {len(excesses)}: give more history, with more varied "
            "values, or set a lower threshold"
        )
    lengths: Lengths
    if rate is None:
        lengths = fit_lengths("auto", counts, np.empty(0), len(excesses) / len(scores))
    else:
        lengths = Poisson(rate)
    if scale is None:
        tail = TailModel(threshold, max(float(excesses.mean()), 1e-6), lengths, len(excesses))
    else:
        tail = TailModel(threshold, scale, lengths)
    return tail, {
        "threshold": threshold,
        "scale": tail.scale,
        "rate": lengths.law(np.nan).mean,
        "exceedances": len(excesses),
        "mean_excess": mean_excess_table(scores),
    }
