"""Densities of standardised points. A point's score is -log f(x)."""

import warnings
from functools import cached_property
from importlib import import_module
from math import log, pi
from typing import Annotated, Literal

import msgspec
import numpy as np

from rfsstream.detectors.fitted import FittedSettings
from rfsstream.detectors.parts import Matrix, Part, Vector, require_shape
from rfsstream.detectors.pattern_model.scaling import Scaling
from rfsstream.errors import FitError, SettingsError, needs_extra
from rfsstream.stats.arrays import Floats
from rfsstream.stats.scores import gaussian_scores, kernel_scores, mixture_scores

Bandwidth = Annotated[float, msgspec.Meta(ge=1e-3, le=10)]

_DRAWS = 200_000
_MAX_SAMPLE = 10_000  # points that a mixture is fitted to, or that a kernel density is tried on
_MAX_CENTRES = 400
_MAX_PARAMETERS = 4500  # with the scaling of 64 features, a model stays under 200 kB
_MIN_KERNEL_POINTS = 100


class PointDensitySettings(FittedSettings, frozen=True, kw_only=True):
    density: Annotated[
        Literal["gaussian", "mixture", "kernel"],
        msgspec.Meta(description="The density of a point; a mixture is fitted by scikit-learn"),
    ] = "gaussian"
    components: Annotated[
        int, msgspec.Meta(ge=1, le=16, description="The number of Gaussians in a mixture")
    ] = 2
    bandwidth: Annotated[
        Bandwidth | None,
        msgspec.Meta(description="A kernel's width in standard deviations; else Scott's rule"),
    ] = None
    box_cox: Annotated[
        bool, msgspec.Meta(description="Make positive features symmetric by a power transform")
    ] = False

    def check_density(self, *, will_fit: bool) -> None:
        """Refuse at start what would otherwise fail, or be ignored, after the warm-up."""
        if self.bandwidth is not None and self.density != "kernel":
            raise SettingsError("bandwidth: it applies only with density=kernel")
        if will_fit and self.density == "mixture":
            with needs_extra("studies"):
                import_module("sklearn.mixture")


class Gaussian(Part, frozen=True, tag="gaussian"):
    def check(self, rank: int) -> None:
        """The standard Gaussian has no parameters to check."""

    def scores(self, points: Floats) -> Floats:
        return gaussian_scores(points)


class Mixture(Part, frozen=True, tag="mixture"):
    log_peaks: Vector  # each component's weighted log density at its mean
    means: Matrix
    factors: list[Matrix]  # F, where F Fᵀ is the inverse of the component's covariance

    def check(self, rank: int) -> None:
        require_shape("means", self.means, len(self.log_peaks), rank)
        require_shape("factors", self.factors, len(self.log_peaks), rank, rank)

    def scores(self, points: Floats) -> Floats:
        return mixture_scores(points, *self._arrays)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        means, factors, log_peaks = self._arrays
        weights = np.exp(log_peaks - np.linalg.slogdet(factors)[1])
        sizes = np.rint(size * weights / weights.sum()).astype(np.int64)
        return np.concatenate(
            [
                mean + rng.standard_normal((count, len(mean))) @ np.linalg.inv(factor)
                for mean, factor, count in zip(means, factors, sizes, strict=True)
            ]
        )

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return np.array(self.means), np.array(self.factors), np.array(self.log_peaks)


class Kernel(Part, frozen=True, tag="kernel"):
    centres: Matrix
    bandwidth: Bandwidth

    def check(self, rank: int) -> None:
        require_shape("centres", self.centres, len(self.centres), rank)

    def scores(self, points: Floats) -> Floats:
        return kernel_scores(points, self._centres, self.bandwidth)

    @cached_property
    def _centres(self) -> Floats:
        return np.array(self.centres)


PointDensity = Gaussian | Mixture | Kernel


def check_fits(scaling: Scaling, density: PointDensity, kind: str, dimension: int) -> None:
    """For a model's `__post_init__`: its parts must agree with each other."""
    if kind != "points":
        raise ValueError("kind must be 'points'")
    require_shape("typical", scaling.typical, dimension)
    density.check(scaling.rank)


def fit_density(
    points: Floats, fitted_to: int, settings: PointDensitySettings, rng: np.random.Generator
) -> tuple[PointDensity, Floats]:
    """The density, and scores like those of new points. The scaling saw `fitted_to` points."""
    if settings.density == "gaussian":
        # Move each point out to where it would lie had the scaling been fitted without it.
        squares = np.square(points).sum(axis=1, keepdims=True)
        stretch = np.sqrt(fitted_to / np.maximum(fitted_to - 1 - squares, fitted_to / 2))
        return Gaussian(), gaussian_scores(points * stretch)
    points = rng.permutation(points)
    if settings.density == "mixture":
        mixture = _fit_mixture(points[:_MAX_SAMPLE], settings.components)
        return mixture, mixture.scores(points)
    if len(points) < _MIN_KERNEL_POINTS:
        raise FitError(
            f"a kernel density needs at least {_MIN_KERNEL_POINTS} points, and has {len(points)}: "
            "give more history, or raise fit_windows"
        )
    # A centre scores far better than a new point would, so the others are held out for scoring.
    rank = points.shape[1]
    size = min(len(points) // 3, _MAX_CENTRES, _MAX_PARAMETERS // rank)
    kernel = Kernel(points[:size].tolist(), settings.bandwidth or size ** (-1 / (rank + 4)))
    return kernel, kernel.scores(points[size : size + 3 * _MAX_SAMPLE])


def simulate_scores(
    density: PointDensity, rank: int, seen: Floats, rng: np.random.Generator
) -> Floats:
    """Scores of in-control points, given those `seen` in the fit."""
    if isinstance(density, Gaussian):
        return (rng.chisquare(rank, _DRAWS) + rank * log(2 * pi)) / 2
    if isinstance(density, Mixture):
        return density.scores(density.draw(_DRAWS // rank, rng))
    # Draws from a kernel density are wider than the data and hug its centres, so resample the
    # held-out scores instead, with an exponential tail that reaches past the largest.
    ordered = np.sort(seen)
    threshold = ordered[-11]
    scores = rng.choice(ordered, _DRAWS)
    beyond = scores > threshold
    scores[beyond] = threshold + rng.exponential(ordered[-10:].mean() - threshold, beyond.sum())
    return scores


def _fit_mixture(points: Floats, components: int) -> Mixture:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    rank = points.shape[1]
    if components * rank * (rank + 1) > _MAX_PARAMETERS:
        raise FitError(
            f"{components} components of {rank} features make too large a model: "
            "lower components, or use density=kernel"
        )
    needed, distinct = 5 * components * (rank + 1), len(np.unique(points, axis=0))
    if distinct < needed:
        raise FitError(
            f"a mixture of {components} needs at least {needed} different points, and has "
            f"{distinct}: give more history, or lower components"
        )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fitted = GaussianMixture(components, reg_covar=1e-4, n_init=3, random_state=0).fit(points)
    factors = fitted.precisions_cholesky_
    log_peaks = np.log(fitted.weights_) + np.linalg.slogdet(factors)[1] - rank * log(2 * pi) / 2
    return Mixture(log_peaks.tolist(), fitted.means_.tolist(), factors.tolist())
