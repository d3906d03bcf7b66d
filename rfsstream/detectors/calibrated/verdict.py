"""From readings to each check's p-value, and from those to one."""

import math
from typing import NamedTuple

from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.points import outlier_surprise
from rfsstream.detectors.calibrated.state import (
    CHECKS,
    COUNT,
    DRIFT,
    LOCATION,
    OUTLIER,
    OUTLIER_CHANNEL,
    SPREAD,
    SPREAD_CHANNEL,
    Record,
    Records,
)
from rfsstream.stats.arrays import Floats
from rfsstream.stats.rate_audit import audited
from rfsstream.stats.residuals import surprise_of_z
from rfsstream.stats.special import log_chi2_sf, log_complement
from rfsstream.stats.tail_bank import Weights, tail_probability

SURPRISING = 0.01  # a p-value below this starts or extends a run

_SHARES = (0.5, 0.26, 0.06, 0.06, 0.12)  # of the false alarms, for each check
_CAUTION = 0.16  # small p-values are raised by this much, so that alpha is seldom exceeded
_BUSY = 5.0  # the expected count from which an empty window is a silence
_RARELY = 0.02  # a key that is empty more often than this has no silences


class Verdict(NamedTuple):
    p_value: float
    combined: float  # the p-value before the audit
    cause: int
    surprising: bool  # to any check, even one that the settings keep from alarming
    abrupt: bool  # surprising without the drift check


@inner
def is_wanted(rules: Record, index: int, series: int, error: float, effect: float) -> bool:
    """Whether the settings let this change, in the channel at `index`, raise an alarm."""
    if index < series:
        return bool(error * rules.count_side >= 0 and effect >= rules.min_count_change)
    return bool(effect >= rules.min_feature_change)


@inner
def drift_is_wanted(rules: Record, reading: Record, index: int, series: int, channels: int) -> bool:
    check = COUNT if index < series else LOCATION if index < channels - 2 else SPREAD
    # With `drift` alone switched on, it watches everything.
    watched = rules.enabled[check] or not (
        rules.enabled[COUNT] or rules.enabled[LOCATION] or rules.enabled[SPREAD]
    )
    effect = abs(reading.drift) * math.sqrt(reading.variance) * reading.unit
    return bool(watched and is_wanted(rules, index, series, reading.drift, effect))


@inner
def count_surprise(reading: Record) -> float:
    return surprise_of_z(reading.z) + (math.log(2) if reading.one_tailed else 0.0)


@inner
def _greatest_of(surprise: float, series: int) -> float:
    """Allow for having picked the most surprising of several series (Šidák)."""
    if series == 1 or surprise > 30:
        return surprise - math.log(series)
    return -log_complement(series * log_complement(-surprise))


@inner
def find_surprises(
    rules: Record, readings: Records, series: int, surprises: Floats, filtered: bool
) -> None:
    """Each check's −log p, if its model held. `filtered` leaves out what is not wanted."""
    channels = len(readings)
    greatest = squares = drifts = 0.0
    counted = located = drifting = 0
    for check in range(CHECKS):
        surprises[check] = math.nan
    for index in range(channels):
        reading = readings[index]
        if not reading.judged:
            continue
        wanted = not filtered or is_wanted(rules, index, series, reading.error, reading.effect)
        if index == channels + OUTLIER_CHANNEL:
            surprises[OUTLIER] = outlier_surprise(reading) if wanted else 0.0
            continue
        if index < series:
            greatest = max(greatest, count_surprise(reading) if wanted else 0.0)
            counted += 1
        elif index == channels + SPREAD_CHANNEL:
            surprises[SPREAD] = surprise_of_z(reading.z) if wanted else 0.0
        else:
            squares += reading.z**2 if wanted else 0.0
            located += 1
        drifting += 1
        if not filtered or drift_is_wanted(rules, reading, index, series, channels):
            drifts += reading.drift_z**2
    if counted:
        surprises[COUNT] = _greatest_of(greatest, counted)
    if located:
        surprises[LOCATION] = -log_chi2_sf(squares, float(located))
    if drifting:
        surprises[DRIFT] = -log_chi2_sf(drifts, float(drifting))
    for check in range(CHECKS):
        if filtered and not rules.enabled[check]:
            surprises[check] = math.nan


@inner
def calibrate(
    tails: Floats, weights: Weights, expected: float, surprises: Floats, p_values: Floats
) -> None:
    """`expected` is the expected count."""
    for check in range(CHECKS):
        surprise = surprises[check]
        p_values[check] = (
            math.nan if math.isnan(surprise) else tail_probability(tails, weights[check], surprise)
        )
    # A sparse key has a location in few of its windows, and would leave that share unused.
    if expected < _BUSY:
        chance_of_a_point = max(-math.expm1(-expected), 0.25)
        p = p_values[LOCATION]
        p_values[LOCATION] = p * (chance_of_a_point + (1 - chance_of_a_point) * p)


@inner
def expected_total(readings: Records, series: int) -> float:
    expected = 0.0
    for index in range(series):
        expected += readings[index].expected
    return expected


@inner
def is_busy(readings: Records, series: int) -> bool:
    return expected_total(readings, series) >= _BUSY


@inner
def _silence_p_value(key: Record) -> float:
    """The chance of this many empty windows in a row, for a key that is hardly ever empty.

    Bursts give a count a heavy tail, beside which an empty window would look ordinary.
    """
    if not key.gaps <= _RARELY * key.busy:
        return 1.0
    p = 1.0
    for earlier in range(int(key.silence) + 1 if 0 <= key.silence < 20 else 20):
        p *= (key.gaps + 0.5 + earlier) / (key.busy + 1 + earlier)
    return p


@inner
def count_bound(key: Record, readings: Records, series: int, empty: bool) -> float:
    """A limit on the count's p-value that holds however heavy its tails have been."""
    if empty:
        return _silence_p_value(key) if is_busy(readings, series) else 1.0
    expected = observed = expected_total(readings, series)
    for index in range(series):
        observed += readings[index].error
    return expected / observed if observed > expected else 1.0  # Markov's inequality


@inner
def combine(p_values: Floats) -> tuple[float, int]:
    """One p-value, uniform if the checks' are and are independent, and the check behind it.

    Each check gets a share of the false alarms (Tippett's method, weighted).
    """
    shares, least, cause = 0.0, math.inf, COUNT
    for check in range(len(p_values)):
        if not math.isnan(p_values[check]):
            shares += _SHARES[check]
            if p_values[check] < least * _SHARES[check]:  # else its hazard cannot be less
                hazard = -math.log1p(-p_values[check]) / _SHARES[check]
                if hazard < least:
                    least, cause = hazard, check
    return (-math.expm1(-least * shares), cause) if shares else (1.0, COUNT)


@inner
def final_p_value(key: Record, combined: float) -> float:
    p = audited(key.audit, combined)
    p *= 1 + _CAUTION * (1 - p) ** 4
    return p if 0 <= p < 1 else 1.0
