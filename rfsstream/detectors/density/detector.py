"""Profile monitoring of densities (Menafoglio, Grasso, Secchi and Colosimo, 2018).

A window's density f becomes the curve clr f = log f − mean(log f). With scores z and variances ρ
along the leading principal components of the in-control curves, two charts watch it:

    shape       T² = Σ z² / ρ
    residual    the squared distance from the curve to its projection

The p-value is the smallest of all charts of all features, times their number (Bonferroni).
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfsstream.detectors.contract import CheckSpec, Context, Kind
from rfsstream.detectors.density.curves import Sample, density_curve, normalised
from rfsstream.detectors.density.fitting import fit_densities, fit_points
from rfsstream.detectors.density.model import DensityModel, DensitySettings, Profile
from rfsstream.detectors.fitted import (
    MIN_WINDOWS,
    CheckResult,
    Fit,
    FittedDetector,
    Window,
    WindowResult,
)
from rfsstream.errors import SettingsError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.survival import Survival

_SHAPE = CheckSpec(
    "shape",
    (
        "the distribution of {feature} is far from its usual shape: "
        "T² is {observed}, expected below {high}",
        "the density is far from its usual shape: T² is {observed}, expected below {high}",
    ),
)
_RESIDUAL = CheckSpec(
    "residual",
    (
        "the distribution of {feature} has a new kind of shape: "
        "its residual is {observed} times the usual, expected below {high}",
        "the density has a new kind of shape: "
        "its residual is {observed} times the usual, expected below {high}",
    ),
)
# For a history that left no residual at all: one that rises above rounding is unheard of.
_NO_RESIDUAL = Survival([1.0, 100.0], [0.0, math.log(1e-12)])


class _Reading(NamedTuple):
    """One chart of one feature. The least probable sorts first."""

    p_value: float
    feature: int
    statistic: float
    t_squared: float
    chart: Survival


class Density(FittedDetector[DensitySettings, DensityModel]):
    name = "density"
    settings_type = DensitySettings
    model_type = DensityModel
    kinds = ("points", "density")
    checks = (_SHAPE, _RESIDUAL)

    def __init__(
        self, settings: DensitySettings, context: Context, model: DensityModel | None = None
    ) -> None:
        if settings.fit_windows < MIN_WINDOWS:
            raise SettingsError(f"fit_windows: density needs at least {MIN_WINDOWS}")
        super().__init__(settings, context, model)

    def digest(self, window: Window) -> Floats:
        if window.kind == "density":
            return normalised(window.values[0])
        sample = Sample.of(window.values)
        return np.append(float(sample.points), sample.columns)

    def fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[DensityModel]:
        if kind == "density":
            return fit_densities(digests, dimension, self.settings)
        # Copied because stored digests are read-only, for which Numba would compile afresh.
        samples = [Sample(int(d[0]), d[1:].reshape(max(dimension, 1), -1).copy()) for d in digests]
        return fit_points(samples, dimension, self.settings)

    def score(self, model: DensityModel, window: Window, memory: list[float]) -> WindowResult:
        shapes, residuals = [], []
        for profile, curve, noise in _curves(model, window):
            t_squared, residual = profile.components.statistics(curve, noise)
            feature, chart = profile.feature, profile.shape
            shapes.append(_Reading(chart.p_value(t_squared), feature, t_squared, t_squared, chart))
            chart = profile.residual or _NO_RESIDUAL
            residuals.append(_Reading(chart.p_value(residual), feature, residual, t_squared, chart))
        if not shapes:
            return WindowResult(0.0, 1.0, _SHAPE.name, {})
        worst = {_SHAPE.name: min(shapes), _RESIDUAL.name: min(residuals)}
        cause = min(worst, key=lambda name: worst[name].p_value)
        p_value = min(worst[cause].p_value * model.charts, 1.0)
        checks = {name: self._check(model, reading, p_value) for name, reading in worst.items()}
        return WindowResult(worst[cause].t_squared, p_value, cause, checks)

    def _check(self, model: DensityModel, reading: _Reading, overall: float) -> CheckResult:
        p_value = min(reading.p_value * len(model.profiles), 1.0)
        if overall >= self.context.alpha:
            return CheckResult(p_value)
        limit = reading.chart.limit(self.context.alpha / model.charts)
        feature = reading.feature if model.kind == "points" else math.nan
        return CheckResult(p_value, observed=reading.statistic, high=limit, feature=feature)


def _curves(model: DensityModel, window: Window) -> Iterator[tuple[Profile, Floats, float]]:
    """Each profile with the window's curve and its noise; nothing if the window shows no shape."""
    if model.kind == "density":
        if len(density := normalised(window.values[0])):
            yield model.profiles[0], density_curve(density, model.profiles[0].floor), 0.0
    elif len(window.values) >= model.min_points:
        points, columns = Sample.of(window.values)
        for profile in model.profiles:
            if profile.bins:
                yield profile, *profile.bins.curve(columns[profile.feature], points)
