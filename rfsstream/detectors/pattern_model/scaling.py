"""The map from a user's units to uncorrelated features of variance 1.

A Janossy density depends on the unit of measurement, so every density is fitted after this map.
"""

from functools import cached_property
from typing import Annotated

import msgspec
import numpy as np
from scipy import special

from rfsstream.detectors.parts import Matrix, Part, Positive, Vector, require_shape
from rfsstream.detectors.pattern_model.history import PatternHistory
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.scores import whiten

_ROUNDING = 1e-13  # a feature whose deviation is this share of its mean is constant
_REDUNDANT = 1e-9  # a feature with this share of its variance unexplained is a copy of others
_POWERS = np.linspace(-2, 2, 81)
_POWER_SAMPLE = 4096


class BoxCox(Part, frozen=True):
    medians: list[Positive]
    powers: list[Annotated[float, msgspec.Meta(ge=-2, le=2)]]

    def apply(self, points: Floats) -> Floats:
        """A value that is not positive cannot come from the model, and lands far out."""
        ratios = np.minimum(points / self.medians, 1e50)
        return np.where(points > 0, special.boxcox(ratios, self.powers), -np.inf)


class Scaling(Part, frozen=True):
    typical: Vector  # the mean in the user's units, for putting alarms into words
    box_cox: BoxCox | None
    centre: Vector
    weights: Vector  # 1 / standard deviation, or 0 for a constant feature
    whitening: Matrix  # a row for each feature, and a column for each that is no copy of others

    def __post_init__(self) -> None:
        features = len(self.typical)
        require_shape("centre", self.centre, features)
        require_shape("weights", self.weights, features)
        require_shape("whitening", self.whitening, features, self.rank)
        if self.box_cox:
            require_shape("medians", self.box_cox.medians, features)
            require_shape("powers", self.box_cox.powers, features)

    @property
    def rank(self) -> int:
        return len(self.whitening[0]) if self.whitening else 0

    def apply(self, points: Floats) -> tuple[Floats, Floats]:
        """Each value's distance from its feature's mean, in deviations; and the mapped points."""
        if self.box_cox and len(points):
            points = self.box_cox.apply(points)
        return whiten(points, *self._arrays)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return np.array(self.centre), np.array(self.weights), np.array(self.whitening)


def fit_scaling(history: PatternHistory, *, box_cox: bool) -> Scaling:
    mean, covariance, points, power = history.mean, history.covariance, history.points, None
    if box_cox:
        power = _fit_box_cox(history.sample)
        transformed = power.apply(history.sample)
        mean, points = transformed.mean(axis=0), len(transformed)
        covariance = (transformed - mean).T @ (transformed - mean) / points
    # New points lie further from an estimated mean and covariance than the fitted ones did.
    widening = (points + 1) / max(points - len(mean) - 2, 1)
    weights, whitening = standardise(widening * covariance, np.maximum(abs(mean), box_cox))
    return Scaling(history.mean.tolist(), power, mean.tolist(), weights, whitening)


def standardise(covariance: Floats, magnitudes: Floats) -> tuple[Vector, Matrix]:
    """The weights and whitening of a `Scaling`, for values of about these magnitudes."""
    deviations = np.sqrt(covariance.diagonal())
    varies = deviations > np.maximum(_ROUNDING * magnitudes, 1e-150)
    if not varies.any():
        raise FitError("the history does not vary: the fit needs a feature whose values differ")
    weights = varies / np.where(varies, deviations, 1.0)
    correlation = covariance * weights * weights[:, None]
    # Gram–Schmidt in feature order: eigenvectors could flip or swap with a change of unit.
    whitening = np.empty((len(weights), 0))
    for axis in np.eye(len(weights)):
        rest = axis - whitening @ (whitening.T @ correlation @ axis)
        if (variance := rest @ correlation @ rest) > _REDUNDANT:
            whitening = np.column_stack((whitening, rest / np.sqrt(variance)))
    return weights.tolist(), whitening.tolist()


def _fit_box_cox(sample: Floats) -> BoxCox:
    if sample.min() < 1e-100:
        raise FitError(
            f"box_cox needs positive values, and the history holds {sample.min():g}: "
            "shift the feature, or turn box_cox off"
        )
    medians, powers = np.median(sample, axis=0), []
    for ratios in (sample / medians)[:: 1 + len(sample) // _POWER_SAMPLE].T:
        # Once the geometric mean is 1, the likeliest power is the one of least variance.
        scaled = np.clip(ratios / np.exp(np.log(ratios).mean()), 1e-50, 1e50)
        variances = special.boxcox(scaled[:, None], _POWERS).var(axis=0)
        powers.append(round(float(_POWERS[variances.argmin()]), 2))
    return BoxCox(medians.tolist(), powers)
