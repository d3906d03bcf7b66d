"""How far a value is from all that its channel has shown, whatever the forecast.

A forecast that follows the series also follows a slow climb, and its variance forgets. This
statistic is the value itself against its long-run mean and mean absolute
deviation, so its peaks are the key's records. `count` and `location` have it beside the residual.
"""

import math

from rfsstream.detectors.calibrated.checks.interface import RESTARTED
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel, record
from rfsstream.detectors.calibrated.constants import (
    EXTENT_MEMORY,
    EXTENT_UNIT_CHANGE,
    EXTENT_WARM_UP,
    EXTENT_YOUTH,
    USUAL_EXTENT,
)
from rfsstream.stats.special import log_normal_sf, normal_isf_log

FAR_UP, FAR_DOWN = 2, 3  # the statistics, after the residual's two

EXTENT = record(
    centre="f8",
    deviation="f8",
    seen="i2",
    accepted="i2",  # the side, +1 or −1, on which a change has been taken as normal
    # Last, since `count` declares its block as floats, and so each word must end in one.
    log_unit="f4",  # of the deviation that the statistics' peaks are measured in
)

_NORMAL_DEVIATION = math.sqrt(2 / math.pi)  # a standard normal's mean absolute deviation


@kernel
def _standard_deviation(extent: Record) -> float:
    return float(extent.deviation / _NORMAL_DEVIATION * (1 + EXTENT_YOUTH / max(extent.seen, 1)))


@kernel
def _z(extent: Record, value: float) -> float:
    rounding = 1e-9 * abs(extent.centre) + 1e-150
    z: float = (value - extent.centre) / (_standard_deviation(extent) + rounding)
    return min(max(z, -1e9), 1e9)


@kernel
def extent_neg_log_p(extent: Record, value: float, channels: int) -> tuple[int, float]:
    """The statistic that the value belongs to, and its −log p if it is one of so many channels."""
    z = _z(extent, value)
    side = FAR_UP if z > 0 else FAR_DOWN
    if not (extent.seen >= EXTENT_WARM_UP and extent.deviation > 0):
        return side, math.nan
    if z * extent.accepted > 0:
        return side, 0.0
    return side, max(-log_normal_sf(abs(z)) - math.log(channels), 0.0)


@kernel
def extent_edge(extent: Record, neg_log_p: float, side: float) -> float:
    """The value on this side whose −log p is this; infinite if none is."""
    if not (extent.seen >= EXTENT_WARM_UP and extent.deviation > 0) or side * extent.accepted > 0:
        return side * math.inf
    z = max(normal_isf_log(-neg_log_p), 0.0)
    return float(extent.centre + side * z * _standard_deviation(extent))


@kernel
def learn_extent(extent: Record, value: float, run: float, least: float) -> None:
    """`least` is a floor for the standard deviation."""
    is_new = not (extent.seen >= EXTENT_WARM_UP and extent.deviation > 0)
    if extent.accepted and _z(extent, value) * extent.accepted < USUAL_EXTENT:
        extent.accepted = 0
    if run <= 1:
        extent.seen = int(min(max(extent.seen, 0) + 1, EXTENT_MEMORY))
        if extent.seen > 1:
            extent.deviation += (abs(value - extent.centre) - extent.deviation) / (extent.seen - 1)
        extent.centre += (value - extent.centre) / extent.seen
    extent.deviation = max(extent.deviation, _NORMAL_DEVIATION * least)
    if is_new and extent.deviation > 0:
        extent.log_unit = math.log(extent.deviation)


@kernel
def keep_units(extents: Records, result: Record) -> None:
    """Once the deviations have moved, have the peaks measured in the new ones."""
    change = scaled = 0.0
    for index in range(len(extents)):
        if extents[index].deviation > 0:
            change += math.log(extents[index].deviation) - extents[index].log_unit
            scaled += 1
    if abs(change) > EXTENT_UNIT_CHANGE * scaled:
        result.rescale[FAR_UP] = result.rescale[FAR_DOWN] = math.exp(-change / scaled)
        for index in range(len(extents)):
            if extents[index].deviation > 0:
                extents[index].log_unit = math.log(extents[index].deviation)


@kernel
def reset_extent(extent: Record, value: float, deviation: float, reason: int) -> None:
    """A level that has been taken as normal is not scored until the mean has caught up with it.

    `deviation` is the standard deviation about that level.
    """
    extent.deviation = max(extent.deviation, _NORMAL_DEVIATION * deviation)
    z = _z(extent, value)
    extent.accepted = (1 if z > 0 else -1) if abs(z) > USUAL_EXTENT else 0
    if reason == RESTARTED:
        extent.centre = extent.deviation = extent.seen = extent.accepted = 0
