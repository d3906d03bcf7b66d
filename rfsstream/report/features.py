"""Each feature of one key over time, in a size that does not grow with the stream."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, field

from rfsstream.pipeline.events import Event
from rfsstream.report.wrapping import unwrap
from rfsstream.stats.arrays import Floats

_FEWEST_SAMPLES = 8


class Sample(NamedTuple):
    """One window."""

    time: float
    rank: float  # the lower, the more unusual
    values: bytes  # float64: every feature's mean, then its 10th and its 90th percentile


class FeatureHistory(Struct, gc=False):
    """A sample is the least probable of `stride` windows in a row."""

    dimension: int = 0
    samples: list[Sample] = field(default_factory=list)
    stride: int = 1
    windows: int = 0

    def add(self, event: Event, time: float, rank: float, periods: Sequence[float]) -> None:
        if not event.values or event.kind == "density":
            return
        if event.kind == "counts" and event.dimension == 1:
            return  # the chart of counts shows it already
        if event.dimension != self.dimension:  # the key has restarted
            self.dimension, self.samples, self.stride, self.windows = event.dimension, [], 1, 0
        if self.windows % self.stride == 0:
            self.samples.append(Sample(time, rank, _describe(event, periods).tobytes()))
        elif rank < self.samples[-1].rank:
            self.samples[-1] = Sample(time, rank, _describe(event, periods).tobytes())
        self.windows += 1

    def thin(self, marks: int) -> None:
        """Keep about as many numbers as `marks` windows of two features have."""
        while len(self.samples) > max(2 * marks // max(self.dimension, 2), _FEWEST_SAMPLES):
            pairs = (self.samples[i : i + 2] for i in range(0, len(self.samples), 2))
            self.samples = [min(pair, key=lambda sample: sample.rank) for pair in pairs]
            self.stride *= 2

    def for_page(self, periods: Sequence[float]) -> dict[str, Any] | None:
        if not self.samples:
            return None
        samples = sorted(self.samples)
        values = np.frombuffer(b"".join(sample.values for sample in samples))
        by_feature = values.reshape(len(samples), 3, self.dimension).transpose()
        if len(periods) != self.dimension:
            periods = [0.0] * self.dimension
        return {
            "stride": self.stride,
            "times": [float(f"{sample.time:.15g}") for sample in samples],
            "series": list(map(_series, by_feature, periods)),
        }


def _describe(event: Event, periods: Sequence[float]) -> Floats:
    array = event.array.copy()
    if event.kind == "points" and len(periods) == event.dimension:
        for column, period in enumerate(periods):
            if period:
                array[:, column] = unwrap(array[:, column], period)
    array.sort(axis=0)
    tenth = len(array) // 10
    values = np.array([array.sum(axis=0) / len(array), array[tenth], array[-1 - tenth]])
    if event.missing:
        values[:, list(event.missing)] = np.nan
    return values


def _series(values: Floats, period: float) -> dict[str, Any]:
    """`values` has a row each of means, lows and highs. NaN is written as null."""
    known = np.isfinite(values[0])
    if not known.any():
        return {"period": 0, "values": values.tolist()}
    if np.abs(values[:, known]).max() > 2 * period:
        period = 0.0  # a "longitude" in metres, say
    if period:
        values, means = values.copy(), values[0, known]
        turned = unwrap(means.min() + (means - means.min()) % period, period)
        values[:, known] += turned - means
    # Enough digits for a chart that is zoomed in, or that one far value has flattened.
    middle = np.median(values[0, known])
    scale = max(np.median(np.abs(values[:, known] - middle)), abs(middle) * 1e-9)
    decimals = 3 - math.floor(math.log10(scale)) if scale else 8
    rows = [[round(value, decimals) for value in row] for row in values.tolist()]
    return {"period": period, "values": rows}
