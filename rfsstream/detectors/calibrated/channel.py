"""What all channels share: a learned variance, clipped learning, and the drift."""

import math

from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.state import Record, Records
from rfsstream.stats.residuals import t_to_normal

MEAN_MEMORY = 150.0  # in windows
VARIANCE_MEMORY = 500.0
FEWEST_SEEN = 5  # a channel is judged once it has learned from this many windows

_CLIP = 3.2  # in standard deviations
_DRIFT_GAIN = 0.12
_DRIFT_CLIP = 2.5
_DRIFT_YOUTH = 40.0  # windows: a younger baseline is too rough to measure small shifts from
_DRIFT_VARIANCE = _DRIFT_GAIN / (2 - _DRIFT_GAIN)  # if windows are independent


@inner
def gain(seen: float, memory: float) -> float:
    """The weight of a new value: a plain mean at first, then an exponential one."""
    return 1 / min(seen + 1, memory)


@inner
def forecast_variance(channel: Record, unit: float, sampling: float, size: float) -> float:
    """Sampling noise, `unit × sampling`, and the excess over it that the channel has shown."""
    usual: float = unit * channel.sampling
    error: float = channel.error
    if error > usual:
        excess: float = (error - usual) * size / channel.size
        return unit * sampling + excess
    if usual <= 0:
        return unit * sampling
    # Steadier than chance is believed slowly: in a few windows it is often luck.
    doubt: float = 3 / (3 + min(channel.seen, 2 * VARIANCE_MEMORY))
    return unit * sampling * (doubt + (1 - doubt) * error / usual)


@inner
def degrees_of_freedom(channel: Record) -> float:
    df: float = min(max(channel.seen - 1, 1.0), 2 * VARIANCE_MEMORY)
    return df


@inner
def clip_width(df: float) -> float:
    """How far out a value may lie before it is clipped: farther while the variance is vague."""
    return _CLIP * (1 + 3 / df)


@inner
def read_normal(channel: Record, reading: Record, variance: float, floor: float) -> None:
    """Complete the reading of an error that is roughly normal."""
    reading.measured = True
    reading.judged = channel.seen >= FEWEST_SEEN
    reading.inflation = 1 + gain(max(channel.age - 1, 0.0), 2 * MEAN_MEMORY)
    reading.variance = max(variance, floor) * reading.inflation
    reading.df = degrees_of_freedom(channel)
    deviation = math.sqrt(reading.variance)
    reading.z = t_to_normal(reading.error / deviation, reading.df)
    # What has never varied has no scale to clip by: its first change sets one.
    scaled = channel.seen >= 2 and variance > floor
    reading.limit = clip_width(reading.df) * deviation if scaled else math.inf


@inner
def clipped_error(reading: Record) -> float:
    error: float = math.copysign(min(abs(reading.error), reading.limit), reading.error)
    return error


@inner
def learn_variance(
    channel: Record, square: float, sampling: float, size: float, memory: float
) -> None:
    """Learn from a squared error. The first window has none, as nothing had been forecast."""
    if channel.seen >= 1:
        weight = gain(channel.seen - 1, memory)
        channel.error += weight * (square - channel.error)
        channel.sampling += weight * (sampling - channel.sampling)
        channel.size += weight * (size - channel.size)


@inner
def learn_normal(channel: Record, reading: Record, shift: float, memory: float) -> None:
    """Learn the variance from the reading, and move the mean towards `mean + shift`."""
    square = clipped_error(reading) ** 2 / reading.inflation
    learn_variance(channel, square, reading.sampling, 1.0, VARIANCE_MEMORY)
    channel.mean += gain(channel.age, memory) * shift
    channel.seen += 1
    channel.age += 1


@inner
def read_drift(channels: Records, readings: Records, after_abrupt: bool) -> None:
    """Add the window to each channel's drift, in the readings only."""
    agreement = 0.0
    for index in range(len(channels)):
        reading, drift = readings[index], channels[index].drift
        if reading.judged:
            push = reading.error / math.sqrt(reading.variance)
            reading.push = min(max(push, -_DRIFT_CLIP), _DRIFT_CLIP)
            agreement += drift * (reading.push - max(abs(drift), 1.5) * math.copysign(0.5, drift))
    # When an abrupt change ends, what it left in the drift must not prolong the incident.
    kept = 0.0 if after_abrupt and agreement < 0 else 1 - _DRIFT_GAIN
    for index in range(len(channels)):
        channel, reading = channels[index], readings[index]
        if not reading.judged:
            reading.drift = channel.drift if kept else 0.0
            continue
        reading.drift = kept * channel.drift + _DRIFT_GAIN * reading.push
        youth = (_DRIFT_YOUTH / channel.age) ** 2
        chance = math.sqrt(_DRIFT_VARIANCE * gain(channel.seen + 10, 2 * VARIANCE_MEMORY))
        carried = 2 * (1 - _DRIFT_GAIN) / _DRIFT_GAIN * max(channel.settled - chance, 0.0)
        reading.drift_z = reading.drift / math.sqrt(_DRIFT_VARIANCE * (1 + carried + youth))


@inner
def learn_drift(channels: Records, readings: Records, in_run: bool, settle: bool) -> None:
    for index in range(len(channels)):
        channel, reading = channels[index], readings[index]
        if reading.judged and not in_run:
            weight = gain(channel.seen + 10, VARIANCE_MEMORY)
            channel.persistence += weight * (reading.push * channel.drift - channel.persistence)
        channel.drift = reading.drift
        if settle:
            channel.settled, channel.waiting = channel.waiting, channel.persistence
