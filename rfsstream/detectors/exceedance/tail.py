"""The model of scores above a threshold, and the p-values of a pattern of them."""

from functools import partial
from math import log
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from rfsstream.detectors.fitted import CheckResult
from rfsstream.detectors.parts import Number, Part
from rfsstream.detectors.pattern_model.lengths import Lengths, Poisson, count_check, fit_lengths
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.extremes import (
    MIN_EXCEEDANCES,
    gumbel_p_value,
    mean_excess_table,
    summarise_excesses,
    tail_threshold,
)
from rfsstream.stats.janossy import exponential_tail, janossy_p_value

Scale = Annotated[float, msgspec.Meta(ge=1e-6, le=1e100)]


class TailResult(NamedTuple):
    statistic: float
    p_value: float
    outliers: CheckResult  # how many exceedances there are
    extreme: CheckResult  # how large the largest is


class TailModel(Part, frozen=True):
    threshold: Number
    scale: Scale
    lengths: Lengths  # of the pattern of exceedances
    evidence: Annotated[int, msgspec.Meta(ge=0, le=10**12)] = 0  # exceedances behind the scale

    def score(self, scores: Floats, *, gumbel: bool) -> TailResult:
        law = self.lengths.law(np.nan, 1.0)
        length, total, largest = summarise_excesses(scores, self.threshold, self.scale)
        outliers = count_check(law, length)
        extreme = CheckResult(gumbel_p_value(largest, law.mean, self.evidence))
        if gumbel:
            return TailResult(max(largest, 0.0), extreme.p_value, outliers, extreme)

        # With Poisson lengths the Janossy density is exp(-λ - k·cost - total), and patterns are
        # ranked by that whatever their law. A negative cost would make each further exceedance a
        # sign of health, so then scores are measured in the unit that makes it 0.
        cost = max(log(self.scale / max(law.mean, 1e-12)), 0.0)
        tail = partial(exponential_tail, self.evidence)
        p_value = janossy_p_value(law, total + cost * length - cost * law.lengths, tail)
        return TailResult(2 * (law.mean + cost * length + total), p_value, outliers, extreme)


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
        "rate": lengths.law(np.nan, 1.0).mean,
        "exceedances": len(excesses),
        "mean_excess": mean_excess_table(scores),
    }
