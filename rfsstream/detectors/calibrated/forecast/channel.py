"""What all channels share: a level and a variance that are learned from clipped errors."""

import math

from rfsstream.detectors.calibrated.compiling import Record, kernel
from rfsstream.detectors.calibrated.constants import (
    CLIP,
    CLIP_WIDENING,
    FEWEST_SEEN,
    MEAN_MEMORY,
    SAMPLING_PRIOR,
    VARIANCE_MEMORY,
)
from rfsstream.stats.residuals import t_to_normal


@kernel
def smoothing_weight(seen: float, memory: float) -> float:
    """The weight of a new value: a plain mean at first, then an EWMA."""
    return 1 / min(seen + 1, memory)


@kernel
def forecast_variance(channel: Record, unit: float, sampling: float, excess_scale: float) -> float:
    """Sampling noise, `unit × sampling`, and the excess over it that the channel has shown."""
    usual: float = unit * channel.sampling
    error: float = channel.squared_error
    if error > usual:
        excess: float = (error - usual) * excess_scale / channel.excess_scale
        return unit * sampling + excess
    if usual <= 0:
        return unit * sampling
    # Steadier than chance is believed slowly: in a few windows it is often luck.
    doubt: float = SAMPLING_PRIOR / (SAMPLING_PRIOR + min(channel.seen, 2 * VARIANCE_MEMORY))
    return unit * sampling * (doubt + (1 - doubt) * error / usual)


@kernel
def degrees_of_freedom(channel: Record) -> float:
    df: float = min(max(channel.seen - 1, 1.0), 2 * VARIANCE_MEMORY)
    return df


@kernel
def clip_width(df: float) -> float:
    """How far out a value may lie before it is clipped."""
    return CLIP * (1 + CLIP_WIDENING / df)


@kernel
def standardise(
    channel: Record, residual: Record, variance: float, floor: float, staleness: float
) -> None:
    """Complete a residual whose error is roughly normal."""
    residual.measured = True
    residual.scored = channel.seen >= FEWEST_SEEN
    residual.inflation = 1 + smoothing_weight(max(channel.age - 1, 0.0), 2 * MEAN_MEMORY)
    residual.inflation += staleness
    residual.variance = max(variance, floor) * residual.inflation
    residual.df = degrees_of_freedom(channel)
    deviation = math.sqrt(residual.variance)
    residual.z = t_to_normal(residual.error / deviation, residual.df)
    # What has never varied has no scale to clip by: its first change sets one.
    scaled = channel.seen >= 2 and variance > floor
    residual.limit = clip_width(residual.df) * deviation if scaled else math.inf


@kernel
def clipped_error(residual: Record) -> float:
    error: float = math.copysign(min(abs(residual.error), residual.limit), residual.error)
    return error


@kernel
def learn_variance(
    channel: Record, square: float, sampling: float, excess_scale: float, memory: float
) -> None:
    """Learn from a squared error. The first window has none, as nothing had been forecast."""
    if channel.seen >= 1:
        weight = smoothing_weight(channel.seen - 1, memory)
        channel.squared_error += weight * (square - channel.squared_error)
        channel.sampling += weight * (sampling - channel.sampling)
        channel.excess_scale += weight * (excess_scale - channel.excess_scale)


@kernel
def learn_normal(channel: Record, residual: Record, shift: float, memory: float) -> None:
    """Learn the variance from the residual, and move the level towards `level + shift`."""
    square = clipped_error(residual) ** 2 / residual.inflation
    learn_variance(channel, square, residual.sampling, 1.0, VARIANCE_MEMORY)
    channel.level += smoothing_weight(channel.age, memory) * shift
    channel.seen += 1
    channel.age += 1
