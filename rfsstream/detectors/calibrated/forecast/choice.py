"""Whether a season is used: only while it forecasts better than the key does without it.

A key with seasons runs one whole *model* with none, one with the shortest, one with the next on top
of that, and so on. Each is compared with the best of those before it, channel by channel.
"""

import math

from rfsstream.detectors.calibrated.compiling import Records, kernel, record
from rfsstream.detectors.calibrated.constants import (
    COMPARISON_MEMORY,
    COMPARISON_SEASONS,
    LARGEST_CHANCE_GAIN,
    LARGEST_GAIN,
    SEASON_DROPPED,
    SEASON_PROVED,
)
from rfsstream.stats.arrays import Floats

# For each seasonal model and channel. A gain is the square of what the season took off the error,
# with its sign, so that an anomaly which neither model foresaw counts for nothing.
COMPARISON = record(gains="f8", squares="f8", in_use="f8")


@kernel
def note_errors(residuals: Records, series: int, errors: Floats) -> None:
    """Keep a model's absolute errors and their variances (channels × 2); NaN where it has none."""
    for index in range(len(errors)):
        residual = residuals[index]
        error, variance = residual.shift, residual.variance
        if index < series:  # as roots, so that busy and quiet hours count alike
            count = max(residual.expected + residual.error, 0.0)
            error = 2 * (math.sqrt(count) - math.sqrt(residual.expected))
            variance /= residual.expected
        errors[index, 0] = abs(error) if residual.measured and residual.scored else math.nan
        errors[index, 1] = variance


@kernel
def compare_models(comparisons: Records, errors: Floats, without: Floats, period: float) -> None:
    """`errors` are the seasonal model's, and `without` those of the model that it would replace."""
    kept, best = 1 - 1 / max(COMPARISON_MEMORY, COMPARISON_SEASONS * period), -math.inf
    for index in range(len(comparisons)):
        comparison, saved = comparisons[index], without[index, 0] - errors[index, 0]
        if not math.isnan(saved):
            variance = max(min(errors[index, 1], without[index, 1]), 1e-300)
            gain = math.copysign(min(saved * saved / variance, LARGEST_GAIN), saved)
            comparison.gains = kept * comparison.gains + gain
            comparison.squares = (
                kept * kept * comparison.squares + min(abs(gain), LARGEST_CHANCE_GAIN) ** 2
            )
        if comparison.squares > 0:
            best = max(best, comparison.gains / math.sqrt(comparison.squares + 1))
    proof = math.sqrt(SEASON_PROVED**2 + math.log(len(comparisons)))
    comparisons[0].in_use = best > (SEASON_DROPPED if comparisons[0].in_use else proof)
