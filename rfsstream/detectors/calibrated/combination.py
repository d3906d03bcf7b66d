"""From the checks' p-values to one for the window."""

import math
from typing import NamedTuple

from rfsstream.detectors.calibrated.calibration import calibrate
from rfsstream.detectors.calibrated.compiling import Record, kernel
from rfsstream.detectors.calibrated.constants import CAUTION, UNUSUAL
from rfsstream.detectors.calibrated.dispatch import Checks
from rfsstream.stats.recalibration import recalibrated
from rfsstream.stats.tail_mixture import TailMixture


class Combined(NamedTuple):
    p_value: float
    raw_p_value: float  # before recalibration
    cause: int
    unusual: bool  # to any check, even one that the settings keep from alarming
    abrupt: bool  # unusual without the cumulative checks


@kernel
def _tippett(checks: Checks, with_cumulative: bool) -> tuple[float, int]:
    """One p-value, uniform if the checks' are and are independent, and the check behind it.

    Each check gets its share of the false alarms (Tippett's method, weighted).
    """
    shares, least, cause = 0.0, math.inf, 0
    for index in range(len(checks.table)):
        p, row = checks.results[index].p_value, checks.table[index]
        if not math.isnan(p) and (with_cumulative or not row.cumulative):
            shares += row.share
            if p < least * row.share and p < 1:  # else its hazard cannot be less
                hazard = -math.log1p(-p) / row.share
                if hazard < least:
                    least, cause = hazard, index
    return (-math.expm1(-least * shares), cause) if shares else (1.0, 0)


@kernel
def _final_p_value(key: Record, raw: float) -> float:
    p = recalibrated(key.p_value_counts, raw)
    p *= 1 + CAUTION * (1 - p) ** 4
    return p if 0 <= p < 1 else 1.0


@kernel
def combine(options: Record, key: Record, mixture: TailMixture, checks: Checks) -> Combined:
    """Leaves each check's p-value in its result. No state changes."""
    # What is learned follows every check, whatever the settings let alarm.
    calibrate(mixture, checks, False)
    raw, cause = _tippett(checks, True)
    p = _final_p_value(key, raw)
    unusual, abrupt = p < UNUSUAL, False
    if unusual:
        alone, abrupt_cause = _tippett(checks, False)
        abrupt = _final_p_value(key, alone) < UNUSUAL
        cause = abrupt_cause if abrupt else cause

    if options.filtered:
        calibrate(mixture, checks, True)
        raw, allowed_cause = _tippett(checks, True)
        p = _final_p_value(key, raw)
        is_clearer = checks.results[cause].p_value < options.alpha
        if not (checks.table[allowed_cause].cumulative and is_clearer):
            cause = allowed_cause
    return Combined(p, raw, cause, unusual, abrupt)
