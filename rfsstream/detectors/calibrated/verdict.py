"""From readings to each check's p-value, and from those to one."""

import math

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
from rfsstream.stats.arrays import Floats, compiled
from rfsstream.stats.special import log_chi2_sf, log_complement, log_normal_sf
from rfsstream.stats.tail_bank import Weights, tail_probability

_BUSY = 5.0  # the expected count from which an empty window is a silence
_RARELY = 0.02


@compiled
def is_wanted(rules: Record, index: int, series: int, error: float, effect: float) -> bool:
    """Whether the settings let this change, in the channel at `index`, raise an alarm."""
    if 0 <= index < series:
        return bool(error * rules.count_side >= 0 and effect >= rules.min_count_change)
    return bool(effect >= rules.min_feature_change)


@compiled
def drift_is_wanted(rules: Record, reading: Record, index: int, series: int, channels: int) -> bool:
    check = COUNT if index < series else LOCATION if index < channels - 2 else SPREAD
    # With `drift` alone switched on, it watches everything.
    watched = rules.enabled[check] or not (
        rules.enabled[COUNT] or rules.enabled[LOCATION] or rules.enabled[SPREAD]
    )
    effect = abs(reading.drift) * math.sqrt(reading.variance) * reading.unit
    return bool(watched and is_wanted(rules, index, series, reading.drift, effect))


@compiled
def _two_sided(z: float) -> float:
    return max(-log_normal_sf(abs(z)) - math.log(2), 0.0)


@compiled
def find_surprises(
    rules: Record, readings: Records, series: int, filtered: bool, surprises: Floats
) -> None:
    """Each check's −log p, if its model held. `filtered` leaves out what is not wanted."""
    channels = len(readings)
    largest = squares = drifts = 0.0
    counted = located = drifting = 0
    surprises[:] = math.nan
    for index in range(channels):
        reading = readings[index]
        if not reading.judged:
            continue
        wanted = not filtered or is_wanted(rules, index, series, reading.error, reading.effect)
        z = reading.z if wanted else 0.0
        if index == channels + OUTLIER_CHANNEL:
            surprises[OUTLIER] = outlier_surprise(reading) if wanted else 0.0
            continue
        if index < series:
            largest, counted = max(largest, abs(z)), counted + 1
        elif index == channels + SPREAD_CHANNEL:
            surprises[SPREAD] = _two_sided(z)
        else:
            squares, located = squares + z * z, located + 1
        drifting += 1
        if not filtered or drift_is_wanted(rules, reading, index, series, channels):
            drifts += reading.drift_z**2
    if counted:
        surprise = _two_sided(largest)
        if counted > 1 and surprise > 30:
            surprise -= math.log(counted)
        elif counted > 1:
            surprise = -log_complement(counted * log_complement(-surprise))
        surprises[COUNT] = surprise
    if located:
        surprises[LOCATION] = -log_chi2_sf(squares, float(located))
    if drifting:
        surprises[DRIFT] = -log_chi2_sf(drifts, float(drifting))
    for check in range(CHECKS):
        if filtered and not rules.enabled[check]:
            surprises[check] = math.nan


@compiled
def calibrate(tails: Floats, weights: Weights, surprises: Floats, p_values: Floats) -> None:
    for check in range(CHECKS):
        surprise = surprises[check]
        p_values[check] = (
            math.nan if math.isnan(surprise) else tail_probability(tails, weights[check], surprise)
        )


@compiled
def is_busy(readings: Records, series: int) -> bool:
    expected = 0.0
    for index in range(series):
        expected += readings[index].expected
    return expected >= _BUSY


@compiled
def silence_p_value(key: Record) -> float:
    """The chance of this many empty windows in a row, for a key that is hardly ever empty.

    Bursts give a count a heavy tail, beside which an empty window would look ordinary.
    """
    if not key.gaps <= _RARELY * key.busy:
        return 1.0
    p = 1.0
    for earlier in range(int(key.silence) + 1 if 0 <= key.silence < 20 else 20):
        p *= (key.gaps + 0.5 + earlier) / (key.busy + 1 + earlier)
    return p


@compiled
def combine(rules: Record, p_values: Floats, with_drift: bool) -> tuple[float, int]:
    """One p-value, uniform if the checks' are and are independent, and the check behind it.

    Each check gets a share of the false alarms (Tippett's method, weighted).
    """
    shares, least, cause = 0.0, math.inf, COUNT
    for check in range(CHECKS if with_drift else DRIFT):
        if not math.isnan(p_values[check]):
            shares += rules.k[7 + check]
            hazard = -math.log1p(-p_values[check]) / rules.k[7 + check]
            if hazard < least:
                least, cause = hazard, check
    return (-math.expm1(-least * shares), cause) if shares else (1.0, COUNT)
