"""The ranking function of Vo and others: one fixed Poisson–Gaussian model, and one score.

A pattern is unusual when its rank is low. Each point lowers the rank on average, so a fall in
count goes unseen, and hides a shift that comes with it.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import msgspec
import numpy as np

from rfsstream.detectors.contract import COUNT_CHECK, CheckSpec, Context, Kind
from rfsstream.detectors.fitted import (
    CheckResult,
    Fit,
    FittedDetector,
    FittedSettings,
    Model,
    Window,
    WindowResult,
)
from rfsstream.detectors.parts import Coordinate, require_covariance
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.count_predictive import count_range, log_count_p_value
from rfsstream.stats.linalg import cholesky_in_place
from rfsstream.stats.ranking import log_rank, rank_p_value, total_distance
from rfsstream.stats.special import log_chi2_sf

_Rate = Annotated[float, msgspec.Meta(ge=1e-9, le=1e7)]

_POINTS_PER_FEATURE = 5  # the least history that gives a usable covariance
_KNOWN_RATE = 1e12  # a Gamma posterior worth this many windows predicts a Poisson count


class RankingModel(Model, frozen=True, kw_only=True, dict=True):
    rate: _Rate
    mean: list[Coordinate]
    covariance: list[list[float]]

    def __post_init__(self) -> None:
        if self.kind != "points" or self.dimension != len(self.mean):
            raise ValueError("kind must be points, and dimension the length of the mean")
        require_covariance("covariance", self.covariance, self.dimension)
        if not self.gaussian[2]:
            raise ValueError("covariance must give some feature a variance")

    @cached_property
    def gaussian(self) -> tuple[Floats, Floats, int]:
        """The mean, the Cholesky factor, and how many features are neither constant nor copies."""
        factor = np.array(self.covariance, dtype=np.float64)
        return np.array(self.mean, dtype=np.float64), factor, cholesky_in_place(factor)


class RankingSettings(FittedSettings, frozen=True, kw_only=True):
    rate: Annotated[_Rate | None, msgspec.Meta(description="Known points a window")] = None
    mean: Annotated[list[Coordinate] | None, msgspec.Meta(description="Their known mean")] = None
    covariance: Annotated[
        list[list[float]] | None, msgspec.Meta(description="Their known covariance, as rows")
    ] = None

    def __post_init__(self) -> None:
        self.given()

    def given(self) -> RankingModel | None:
        rate, mean, covariance = self.rate, self.mean, self.covariance
        if rate is None and mean is None and covariance is None:
            return None
        if rate is None or mean is None or covariance is None:
            raise ValueError("give all of rate, mean and covariance, or none of them")
        return RankingModel(
            kind="points", dimension=len(mean), rate=rate, mean=mean, covariance=covariance
        )


class Ranking(FittedDetector[RankingSettings, RankingModel]):
    name = "ranking"
    settings_type = RankingSettings
    model_type = RankingModel
    kinds = ("points",)
    checks = (
        COUNT_CHECK,
        CheckSpec(
            "distance",
            (
                "the points lie {observed} times as far from the usual centre as expected",
                "the points lie far from the usual centre",
            ),
        ),
    )

    def __init__(
        self, settings: RankingSettings, context: Context, model: RankingModel | None = None
    ) -> None:
        super().__init__(settings, context, model or settings.given())

    def digest(self, window: Window) -> Floats:
        """The count and, if there are points, their mean and scatter matrix."""
        points = window.values
        if not len(points):
            return np.zeros(1)
        mean = _mean(points)
        return np.concatenate([[len(points)], mean, ((points - mean).T @ (points - mean)).ravel()])

    def fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[RankingModel]:
        counts = np.array([digest[0] for digest in digests])
        points, needed = int(counts.sum()), _POINTS_PER_FEATURE * max(dimension, 1)
        if points < needed or len(counts) < 2:
            raise FitError(
                f"ranking needs at least {needed} points in 2 or more windows, "
                f"and the history has {points} in {len(counts)}: give it more, or raise fit_windows"
            )
        filled = np.array([digest for digest in digests if digest[0]])
        sizes = filled[:, 0]
        means, scatters = np.hsplit(filled[:, 1:], [dimension])
        mean = _mean(means, sizes)
        between = (sizes * (means - mean).T) @ (means - mean)
        covariance = (scatters.sum(axis=0).reshape(between.shape) + between) / (points - 1)
        if not covariance.diagonal().any():
            raise FitError("ranking needs points that differ, and the history's are all the same")
        model = RankingModel(
            kind=kind,
            dimension=dimension,
            rate=float(counts.mean()),
            mean=mean.tolist(),
            covariance=((covariance + covariance.T) / 2).tolist(),
        )
        features = [
            {"feature": j, "mean": mean[j], "standard_deviation": spread, "watched": pivot > 0}
            for j, (spread, pivot) in enumerate(
                zip(np.sqrt(covariance.diagonal()), model.gaussian[1].diagonal(), strict=True)
            )
        ]
        dispersion = {"count_variance_over_mean (1 if Poisson)": counts.var(ddof=1) / model.rate}
        return Fit(model, {"points_per_window": model.rate, **dispersion, "features": features})

    def score(self, model: RankingModel, window: Window, memory: list[float]) -> WindowResult:
        mean, factor, rank = model.gaussian
        n, rate, alpha = len(window.values), model.rate * window.exposure, self.context.alpha
        distance = total_distance(window.values, mean, factor) if n else 0.0
        score = log_rank(n, distance, rate, rank)
        p_value = rank_p_value(score, rate, rank)

        # The rank alone decides. These two checks only say which part of it was low.
        log_count = log_count_p_value(float(n), rate * _KNOWN_RATE, _KNOWN_RATE)
        low, high = count_range(rate * _KNOWN_RATE, _KNOWN_RATE, alpha)
        count = CheckResult(math.exp(log_count), n, rate, low, high)
        if p_value < alpha:
            count = count._replace(direction=1 if n > rate else -1)
        checks = {"count": count}
        log_distance = log_chi2_sf(distance, float(n * rank)) if n else 0.0
        if n and p_value < alpha:
            checks["distance"] = CheckResult(
                math.exp(log_distance), math.sqrt(distance / (n * rank)), 1
            )
        elif n:
            checks["distance"] = CheckResult(math.exp(log_distance))
        return WindowResult(
            -score, p_value, "distance" if log_distance < log_count else "count", checks
        )


def _mean(rows: Floats, weights: Floats | None = None) -> Floats:
    """Taken about the first row, so that a constant feature's mean is exact."""
    mean: Floats = rows[0] + np.average(rows - rows[0], axis=0, weights=weights)
    return mean
