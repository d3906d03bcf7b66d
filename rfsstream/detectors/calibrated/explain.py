"""Each check's details, in the user's units."""

import math

import numpy as np

from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.counts import count_range
from rfsstream.detectors.calibrated.points import farthest_point, feature_mean
from rfsstream.detectors.calibrated.state import (
    COUNT,
    CURRENT,
    LOCATION,
    OUTLIER,
    OUTLIER_CHANNEL,
    SPREAD,
    SPREAD_CHANNEL,
    Record,
    Records,
    State,
    Workspace,
)
from rfsstream.detectors.calibrated.verdict import Verdict, drift_is_wanted, is_wanted
from rfsstream.detectors.contract import DIRECTION, EXPECTED, FEATURE, HIGH, LOW, OBSERVED
from rfsstream.stats.arrays import Floats
from rfsstream.stats.residuals import normal_to_t, z_of_surprise
from rfsstream.stats.tail_bank import tail_quantile

_WORTH_EXPLAINING = 0.1  # as a p-value


@inner
def _report(
    details: Floats, feature: int, observed: float, expected: float, low: float, high: float
) -> None:
    details[FEATURE], details[OBSERVED], details[EXPECTED] = feature, observed, expected
    details[DIRECTION] = 1.0 if observed > expected else -1.0
    # Features can be unusual together while each is in its range, which would only confuse.
    if not low <= observed <= high:
        details[LOW], details[HIGH] = low, high


@inner
def _deviation_within(channels: Records, readings: Records, factor: Floats, j: int) -> float:
    """Feature j's usual standard deviation within a window."""
    variance = readings[1 + j].floor
    for k in range(j + 1):
        variance += factor[j, k] ** 2 * channels[1 + k].inner
    return math.sqrt(variance)


@inner
def _explain_count(
    rules: Record, readings: Records, series: int, surprise: float, is_cause: bool, details: Floats
) -> None:
    """The most unusual series, and the counts that would be less surprising than `surprise`."""
    chosen, largest = 0, -1.0
    for index in range(series):
        reading = readings[index]
        wanted = is_wanted(rules, index, series, reading.error, reading.effect)
        if wanted and abs(reading.z) > largest:
            chosen, largest = index, abs(reading.z)
    reading = readings[chosen]
    observed = np.rint(reading.expected + reading.error)
    low, high = count_range(reading, surprise + math.log(series))
    high = max(min(high, np.floor(reading.expected * series / rules.alpha)), low)  # Markov
    if is_cause:
        # The audit can let a count alarm from just inside its own range.
        details[DIRECTION] = math.copysign(1.0, reading.error)
        if reading.error > 0:
            high = min(high, observed - 1)
            low = min(low, high)
        else:
            low = max(low, observed + 1)
            high = max(low, high)
    elif not low <= observed <= high:
        details[DIRECTION] = math.copysign(1.0, reading.error)
    details[OBSERVED], details[EXPECTED] = observed, reading.expected
    details[LOW], details[HIGH] = low, high
    if rules.tabular:
        details[FEATURE] = chosen


@inner
def _explain_location(
    points: Floats, readings: Records, factor: Floats, z: float, details: Floats
) -> None:
    chosen, largest, deviation = 0, -1.0, 0.0
    for j in range(len(factor)):
        variance = 0.0
        for k in range(j + 1):
            variance += factor[j, k] ** 2 * readings[1 + k].variance
        size = abs(readings[1 + j].shift) / math.sqrt(variance)
        if size > largest * (1 + 1e-6):
            chosen, largest, deviation = j, size, math.sqrt(variance)
    reading = readings[1 + chosen]
    expected, reach = reading.expected, normal_to_t(z, reading.df) * deviation
    _report(
        details, chosen, feature_mean(points, chosen), expected, expected - reach, expected + reach
    )


@inner
def _explain_spread(
    points: Floats, channels: Records, readings: Records, factor: Floats, z: float, details: Floats
) -> None:
    reading, count = readings[SPREAD_CHANNEL], len(points)
    chosen, largest, observed, usual = 0, -math.inf, 0.0, 0.0
    for j in range(len(factor)):
        mean, squares = feature_mean(points, j), 0.0
        for i in range(count):
            squares += (points[i, j] - mean) ** 2
        deviation = math.sqrt(squares / (count - 1))
        within = _deviation_within(channels, readings, factor, j)
        change = (deviation - within) / within * math.copysign(1.0, reading.error)
        if change > largest + 1e-6 and (reading.error > 0 or readings[1 + j].varies):
            chosen, largest, observed, usual = j, change, deviation, within
    reach = normal_to_t(z, reading.df) * math.sqrt(reading.variance)
    low, high = max(reading.expected - reach, 0.0), max(reading.expected + reach, 0.0)
    _report(details, chosen, observed, usual, usual * low**1.5, usual * high**1.5)


@inner
def _explain_outlier(
    points: Floats,
    channels: Records,
    readings: Records,
    factor: Floats,
    residuals: Floats,
    details: Floats,
) -> None:
    row, _ = farthest_point(channels, readings, residuals, len(points))
    chosen, largest, centre, usual = 0, -1.0, 0.0, 0.0
    for j in range(len(factor)):
        mean = readings[1 + j].expected + readings[1 + j].shift
        within = _deviation_within(channels, readings, factor, j)
        size = abs(points[row, j] - mean) / within
        if size > largest * (1 + 1e-6):
            chosen, largest, centre, usual = j, size, mean, within
    reading = readings[OUTLIER_CHANNEL]
    reach = usual * (reading.expected + 2 * math.sqrt(reading.variance))
    _report(details, chosen, points[row, chosen], centre, centre - reach, centre + reach)


@inner
def _explain_drift(rules: Record, readings: Records, series: int, details: Floats) -> None:
    channels = len(readings)
    chosen, largest = 0, -1.0
    for index in range(channels + OUTLIER_CHANNEL):
        reading = readings[index]
        wanted = reading.judged and drift_is_wanted(rules, reading, index, series, channels)
        if wanted and abs(reading.drift_z) > largest:
            chosen, largest = index, abs(reading.drift_z)
    reading = readings[chosen]
    details[DIRECTION] = math.copysign(1.0, reading.drift)
    if chosen == channels + SPREAD_CHANNEL:
        return
    lately = reading.expected + reading.drift * math.sqrt(reading.variance)
    details[OBSERVED] = max(lately, 0.0) if chosen < series else lately
    details[EXPECTED] = reading.expected
    if rules.tabular or chosen >= series:
        details[FEATURE] = chosen if rules.tabular else chosen - series


@inner
def explain(
    rules: Record,
    tails: Floats,
    own: State,
    work: Workspace,
    values: Floats,
    found: Verdict,
    details: Floats,
) -> None:
    """The count's details always; in an alarm, those of the other checks that are unusual too."""
    channels, readings, factor = own.channels[CURRENT], work.readings[CURRENT], work.factor
    alarm = found.p_value < rules.alpha
    for check in range(len(details) if alarm else 1):
        p, is_cause = work.p_values[check], alarm and check == found.cause
        if math.isnan(p) or not (check == COUNT or is_cause or p < _WORTH_EXPLAINING):
            continue
        edge, detail = tail_quantile(tails, own.tails[check], rules.alpha), details[check]
        if check == COUNT:
            _explain_count(rules, readings, work.series, edge, is_cause, detail)
        elif check == LOCATION:
            _explain_location(values, readings, factor, z_of_surprise(edge), detail)
        elif check == SPREAD:
            _explain_spread(values, channels, readings, factor, z_of_surprise(edge), detail)
        elif check == OUTLIER:
            _explain_outlier(values, channels, readings, factor, work.residuals, detail)
        else:
            _explain_drift(rules, readings, work.series, detail)
