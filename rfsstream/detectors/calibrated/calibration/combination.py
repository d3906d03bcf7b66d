"""From the checks' p-values to one for the window."""

import math
from typing import NamedTuple

from rfsstream.detectors.calibrated.calibration.repeats import side_of, weighted
from rfsstream.detectors.calibrated.calibration.statistics import calibrate, mean_boost
from rfsstream.detectors.calibrated.checks.interface import FEW_WINDOWS, MANY_WINDOWS, WINDOW
from rfsstream.detectors.calibrated.compiling import Record, kernel
from rfsstream.detectors.calibrated.constants import (
    CAUTION,
    COMMON_BOOST_REPAID,
    FAR_CAUTION,
    FAR_P_VALUE,
    RARE_BOOST_REPAID,
    UNUSUAL,
)
from rfsstream.detectors.calibrated.dispatch import Checks
from rfsstream.stats.recalibration import recalibrated

_SMALL = 0.03  # at larger p-values no statistic is gross


class Combined(NamedTuple):
    p_value: float
    raw_p_value: float  # before recalibration
    cause: int
    # What is learned follows every check, whatever the settings let alarm. So do these.
    instant: float  # the raw p-value of the window alone: a sum would count its evidence again
    side: int  # the check and direction behind that, for weighing a repeat
    unusual: bool
    alarming: bool
    slow: bool  # unusual only on the evidence of many windows


@kernel
def _tippett(checks: Checks, longest_span: int) -> tuple[float, int]:
    """One p-value, uniform if the checks' are and are independent, and the check behind it.

    Each check gets its share of the false alarms (Tippett's method, weighted).
    """
    shares, least, cause = 0.0, math.inf, 0
    for index in range(len(checks.table)):
        row, result = checks.table[index], checks.results[index]
        if math.isnan(result.p_value):
            continue
        for k in range(row.statistics):
            p = result.p_values[k]
            if math.isnan(p) or row.spans[k] > longest_span:
                continue
            shares += row.share * result.weights[k] / result.total_weight
            if p < min(least * row.share, 1.0):
                hazard = -math.log1p(-p) / row.share
                if hazard < least:
                    least, cause = hazard, index
    if least * shares < _SMALL:
        # Heavy tails take more than their shares. Recalibration sees to that at common p-values.
        common = mean_boost(checks, max(least, UNUSUAL / shares), longest_span)
        rare = mean_boost(checks, least, longest_span) if least * shares < UNUSUAL else common
        least *= common**COMMON_BOOST_REPAID * max(rare / common, 1.0) ** RARE_BOOST_REPAID
    return (-math.expm1(-least * shares), cause) if shares else (1.0, 0)


@kernel
def _final_p_value(key: Record, raw: float, least: float) -> float:
    p = max(recalibrated(key.p_value_counts, raw), least)
    p *= 1 + CAUTION * (1 - p) ** 4 + FAR_CAUTION / (1 + p / FAR_P_VALUE)
    return p if 0 <= p < 1 else 1.0


@kernel
def combine(options: Record, key: Record, checks: Checks) -> Combined:
    """Leaves each check's p-value in its result. No state changes."""
    calibrate(checks, False)
    instant, plainest = _tippett(checks, WINDOW)
    raw, cause = _tippett(checks, MANY_WINDOWS)
    side = side_of(checks, plainest)
    repeated = weighted(key, side, instant)
    p = _final_p_value(key, raw, 0.0)
    unusual = p < UNUSUAL  # a repeat alone starts no run, so the forecasts go on learning
    is_repeat = repeated < min(raw, instant)
    if is_repeat:
        raw, cause, p = repeated, plainest, _final_p_value(key, repeated, 0.0)
    # An incident is not over while its windows are still unusual, however small alpha is.
    relaxed = min(options.alpha / UNUSUAL, 1.0)
    alarming = p * (relaxed if key.alarming else 1.0) < options.alpha
    slow = False
    if unusual or alarming:
        quick = min(_tippett(checks, FEW_WINDOWS)[0], repeated if repeated < instant else 1.0)
        slow = _final_p_value(key, quick, 0.0) >= max(UNUSUAL, options.alpha)
    if options.filtered:
        calibrate(checks, True)
        allowed, plainest = _tippett(checks, WINDOW)
        raw, cause = _tippett(checks, MANY_WINDOWS)
        repeated = weighted(key, side_of(checks, plainest), allowed)
        is_repeat = repeated < min(raw, allowed)
        if is_repeat:
            raw, cause = repeated, plainest
        p = _final_p_value(key, raw, raw)  # the history of other p-values cannot make it smaller
    if key.alarmed and p < UNUSUAL:
        p *= relaxed
    if is_repeat and p < options.alpha:  # or an alarm's cause would look ordinary
        result = checks.results[cause]
        result.p_value = weighted(key, side_of(checks, cause), result.p_value)
    # What is plain in the window itself explains an alarm better than a sum does.
    if p < options.alpha and checks.results[plainest].p_value < options.alpha:
        cause = plainest
    return Combined(p, raw, cause, instant, side, unusual, alarming, slow)
