"""A Kalman filter for fixed straight lines, one for each feature, from a diffuse prior.

With no process noise the filter is recursive least squares. It is kept as centred sums, which
need no large starting variance and lose no precision as time grows.
"""

from dataclasses import dataclass

import numpy as np

from rfsstream.stats.arrays import Floats


@dataclass(slots=True)
class TrendFilter:
    step: float
    seen: float
    mean_step: float
    step_squares: float
    means: Floats
    products: Floats

    @classmethod
    def diffuse(cls, dimension: int) -> "TrendFilter":
        return cls(0.0, 0.0, 0.0, 0.0, np.zeros(dimension), np.zeros(dimension))

    @classmethod
    def unpack(cls, packed: list[float]) -> "TrendFilter":
        step, seen, mean_step, step_squares, *rest = packed
        means, products = np.array(rest).reshape(2, -1)
        return cls(step, seen, mean_step, step_squares, means, products)

    def pack(self) -> list[float]:
        scalars = [self.step, self.seen, self.mean_step, self.step_squares]
        return [*scalars, *self.means.tolist(), *self.products.tolist()]

    def update(self, points: Floats) -> tuple[Floats, Floats] | None:
        """Learn the mean of the next step's points. Return its forecast, and the forecast's error
        scaled to the noise's size; or None if there are no points, or no line yet."""
        if not len(points):
            self.step += 1
            return None
        values = points.sum(axis=0) / len(points)
        lead, deviation, result = self.step - self.mean_step, values - self.means, None
        if self.seen >= 2:
            rise = self.products * (lead / self.step_squares)
            variance = 1 + 1 / self.seen + lead**2 / self.step_squares
            result = self.means + rise, (deviation - rise) / variance**0.5
        self.seen += 1
        self.mean_step += lead / self.seen
        self.means = self.means + deviation / self.seen
        self.step_squares += lead * (self.step - self.mean_step)
        self.products = self.products + deviation * (self.step - self.mean_step)
        self.step += 1
        return result
