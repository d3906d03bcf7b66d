"""The online form: the pattern is a key's latest errors against its own straight-line trend."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from rfsstream.detectors.parts import Matrix, Part, Vector, require_shape
from rfsstream.detectors.pattern_model.history import require_history
from rfsstream.detectors.pattern_model.scaling import Scaling, standardise
from rfsstream.stats.arrays import Floats
from rfsstream.stats.trend import TrendFilter

Span = Annotated[int, msgspec.Meta(ge=1, le=100)]


class Step(NamedTuple):
    errors: Floats  # a row for each window of the span, oldest first
    forecast: Floats | None  # None for an empty window


class Trend(Part, frozen=True):
    """The span, and the filter and errors as they stood at the end of the history."""

    span: Span
    filter: Vector
    errors: Matrix

    def check(self, dimension: int) -> None:
        require_shape("filter", self.filter, 4 + 2 * dimension)
        require_shape("errors", self.errors, len(self.errors), dimension)

    def resume(self) -> list[float]:
        """The memory of the key that the history came from."""
        return [*self.filter, *np.ravel(self.errors).tolist()]

    def advance(self, memory: list[float], points: Floats, dimension: int) -> Step | None:
        """Take in a window's mean. `memory` is the packed filter, then the latest errors."""
        size, forecast = 4 + 2 * dimension, None
        trend = TrendFilter.unpack(memory[:size]) if memory else TrendFilter.diffuse(dimension)
        errors = memory[size:]
        if result := trend.update(points):
            forecast = result[0]
            errors = [*errors, *result[1].tolist()][-self.span * dimension :]
        memory[:] = trend.pack() + errors
        return Step(np.array(errors).reshape(-1, dimension), forecast) if errors else None


def digest_mean(points: Floats) -> Floats:
    return np.sort(points, axis=0).mean(axis=0) if len(points) else np.empty(0)


def fit_trend(means: Sequence[Floats], dimension: int, span: int) -> tuple[Trend, Scaling, Floats]:
    """The trend, the scaling of its errors, and the errors of the history."""
    filled = sum(len(mean) > 0 for mean in means)
    require_history(len(means), filled, 18 + 2 * dimension, "windows that are not empty")
    trend = TrendFilter.diffuse(dimension)
    rows = [result[1] for mean in means if (result := trend.update(mean.reshape(-1, dimension)))]
    errors, zeros = np.array(rows), [0.0] * dimension
    # The errors' squares add up to the residual sum of squares: this is the likeliest covariance.
    magnitudes = np.abs([mean for mean in means if len(mean)]).max(axis=0)
    weights, whitening = standardise(errors.T @ errors / filled, magnitudes)
    scaling = Scaling(zeros, None, zeros, weights, whitening)
    return Trend(span, trend.pack(), errors[-span:].tolist()), scaling, errors
