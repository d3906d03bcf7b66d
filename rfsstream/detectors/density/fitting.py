"""Fitting the charts of the `density` detector to in-control windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfsstream.detectors.density.curves import Bins, Sample, density_curve
from rfsstream.detectors.density.model import DensityModel, DensitySettings, Profile
from rfsstream.detectors.fitted import MIN_WINDOWS, Fit
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Floats, Ints
from rfsstream.stats.densities import (
    LEAST_VARIANCE,
    Curves,
    components_needed,
    sampling_covariance,
)
from rfsstream.stats.survival import SMALLEST_P, Survival

MAX_COMPONENTS = 20
# Up to a twentieth of the windows are out of control if they stand _GAP times above the rest, and
# a history like the rest would hold one as extreme with a chance below _GROSS.
_GAP, _GROSS = 2.0, 0.02


def fit_points(
    samples: Sequence[Sample], dimension: int, settings: DensitySettings
) -> Fit[DensityModel]:
    rows = [row for row, sample in enumerate(samples) if sample.points >= settings.min_points]
    _require(len(rows), f"windows of {settings.min_points} or more points (min_points)")
    used, sampling = [samples[row] for row in rows], sampling_covariance(settings.bins)
    profiles, table, constant = [], [], []
    for feature in range(dimension):
        bins = Bins.fit(np.concatenate([s.columns[feature] for s in used]), settings.bins)
        values, noise = zip(*(bins.curve(s.columns[feature], s.points) for s in used), strict=True)
        curves = Curves(np.array(values), np.array(noise), sampling)
        if _varies(curves):
            profile, summary = fit_profile(curves, rows, settings, feature=feature, bins=bins)
            profiles.append(profile)
            table.append({"feature": feature, **summary})
        else:
            constant.append(feature)
    if not profiles:
        raise FitError("every window has the same distribution: a feature that varies is needed")
    model = DensityModel(
        kind="points", dimension=dimension, profiles=profiles, min_points=settings.min_points
    )
    diagnostics = {
        "windows_with_too_few_points": len(samples) - len(rows),
        "constant_features_not_watched": constant,
        "features": table,
    }
    return Fit(model, diagnostics)


def fit_densities(
    densities: Sequence[Floats], dimension: int, settings: DensitySettings
) -> Fit[DensityModel]:
    rows = [row for row, density in enumerate(densities) if len(density)]
    _require(len(rows), "densities that are not all zero")
    values = np.array([densities[row] for row in rows])
    floor = max(float(values[values > 0].min()) / 2, SMALLEST_P)
    curves = Curves.exact(density_curve(values, floor))
    if not _varies(curves):
        raise FitError("every density has the same shape: history in which it varies is needed")
    profile, summary = fit_profile(curves, rows, settings, floor=floor)
    model = DensityModel(kind="density", dimension=dimension, profiles=[profile])
    return Fit(model, {**summary, "share_of_values_that_are_zero": float(np.mean(values == 0))})


def fit_profile(
    curves: Curves, rows: list[int], settings: DensitySettings, **source: Any
) -> tuple[Profile, dict[str, Any]]:
    """One feature's charts and their diagnostics. `rows` are the curves' places in the history."""
    explained = _explained(curves, settings.variance)
    statistics = curves.held_out(len(explained))
    removed = np.union1d(*map(_outliers, statistics.T))
    if len(removed) and _varies(curves.without(removed)):
        curves = curves.without(removed)
        explained = _explained(curves, settings.variance)
        statistics = curves.held_out(len(explained))
    else:
        removed = removed[:0]
    components = curves.components(len(explained))
    if settings.limits == "in-sample":
        statistics = curves.statistics(components, np.arange(len(statistics)))
        shape, residual = map(Survival.empirical, statistics.T)
    else:
        shape, residual = map(_predictive, statistics.T)
    profile = Profile(
        centre=components.centre.tolist(),
        axes=components.axes.round(9).tolist(),
        between=components.between.tolist(),
        within=components.within.tolist(),
        shape=shape,
        # The residual's mean is 1, unless it is mere rounding and its variance was raised.
        residual=residual if statistics[:, 1].max() > 0.1 else None,
        **source,
    )
    summary = {
        "components": len(explained),
        "variance_explained": explained.round(4).tolist(),
        "rows_removed": len(removed),
        "removed_indices": [rows[index] for index in removed],
    }
    return profile, summary


def _require(windows: int, what: str) -> None:
    if windows < MIN_WINDOWS:
        raise FitError(f"at least {MIN_WINDOWS} {what} are needed; the history has {windows}")


def _varies(curves: Curves) -> bool:
    return bool(curves.values.var(axis=0).sum() > LEAST_VARIANCE)


def _explained(curves: Curves, share: float) -> Floats:
    """The cumulative share of the variance, for each component that is kept."""
    variances, _ = curves.spectrum()
    count = min(components_needed(variances, share), MAX_COMPONENTS, len(curves.values) // 3)
    cumulative: Floats = np.cumsum(variances[:count]) / variances.sum()
    return cumulative


def _predictive(statistics: Floats) -> Survival:
    return Survival.predictive(statistics, tail_size=min(int(2 * len(statistics) ** 0.5), 200))


def _outliers(statistics: Floats) -> Ints:
    order = np.argsort(-statistics, kind="stable")
    falling = np.maximum(statistics[order], 1.0)  # both statistics average 1 or more in control
    for count in range(max(len(order) // 20, 1), 0, -1):
        least, rest = falling[count - 1], falling[count:]
        if least > _GAP * rest[0] and _predictive(rest).p_value(least) * len(order) < _GROSS:
            return order[:count]
    return order[:0]
