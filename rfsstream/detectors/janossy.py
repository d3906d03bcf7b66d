"""The chance of a pattern as improbable as this one, in its length and its points together.

After Luca, Pimentel, Watkinson and Clifton (2018), sections 5.1 and 5.2.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import copysign, exp, isinf, log
from typing import Annotated, Any

import msgspec
import numpy as np

from rfsstream.detectors.contract import COUNT_CHECK, CheckSpec, Context, Kind
from rfsstream.detectors.fitted import CheckResult, Fit, FittedDetector, Model, Window, WindowResult
from rfsstream.detectors.parts import Matrix, Number, Part, require_shape
from rfsstream.detectors.pattern_model.densities import (
    Gaussian,
    PointDensity,
    PointDensitySettings,
    check_fits,
    fit_density,
    simulate_scores,
)
from rfsstream.detectors.pattern_model.history import PatternHistory, digest_window, read_history
from rfsstream.detectors.pattern_model.lengths import (
    Lengths,
    LengthsName,
    count_check,
    dispersion,
    fit_lengths,
    fit_seasonal,
)
from rfsstream.detectors.pattern_model.scaling import Scaling, fit_scaling
from rfsstream.errors import SettingsError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.janossy import (
    SIMULATED_CHANCES,
    SIMULATED_LENGTHS,
    Tail,
    gaussian_tail,
    janossy_p_value,
    simulate_totals,
    simulated_tail,
)
from rfsstream.stats.scores import mean_chi_square
from rfsstream.stats.special import log_chi2_sf

_IMPOSSIBLE = 1e30  # the statistic of a pattern whose length has probability 0


class JanossySettings(PointDensitySettings, frozen=True, kw_only=True):
    lengths: Annotated[
        LengthsName,
        msgspec.Meta(description="The law of a window's count; auto chooses by its dispersion"),
    ] = "auto"
    trials: Annotated[
        Annotated[int, msgspec.Meta(ge=1, le=10**9)] | None,
        msgspec.Meta(description="The most points that a binomial window holds; else estimated"),
    ] = None
    region: Annotated[
        float,
        msgspec.Meta(ge=0.05, le=1, description="Watch only this densest share, for crowding"),
    ] = 1.0


class SimulatedTotals(Part, frozen=True):
    mean: Number
    quantiles: Matrix

    def __post_init__(self) -> None:
        require_shape("quantiles", self.quantiles, len(SIMULATED_LENGTHS), len(SIMULATED_CHANCES))
        if (np.diff(self.table) < 0).any():
            raise ValueError("quantiles must rise along each row")

    @cached_property
    def table(self) -> Floats:
        return np.array(self.quantiles)


class Region(Part, frozen=True):
    """The points that score at most `level`. Each adds `surcharge` to the pattern's total."""

    level: Number
    surcharge: Number


class JanossyModel(Model, frozen=True, kw_only=True):
    scaling: Scaling
    density: PointDensity
    lengths: Lengths
    region: Region | None = None
    totals: SimulatedTotals | None = None  # None where Theorem 1 applies

    def __post_init__(self) -> None:
        check_fits(self.scaling, self.density, self.kind, self.dimension)
        if self.totals is None and (self.region or not isinstance(self.density, Gaussian)):
            raise ValueError("totals are needed with a region, a mixture or a kernel density")

    @property
    def tail(self) -> Tail:
        if self.totals:
            return partial(simulated_tail, self.totals.mean, self.totals.table)
        return partial(gaussian_tail, self.scaling.rank)


class Janossy(FittedDetector[JanossySettings, JanossyModel]):
    name = "janossy"
    settings_type = JanossySettings
    model_type = JanossyModel
    kinds = ("points",)
    seasonal = True
    checks = (
        COUNT_CHECK,
        CheckSpec(
            "location",
            (
                "the mean of {feature} is {observed}, expected about {expected}",
                "the points have moved",
            ),
        ),
        CheckSpec(
            "spread",
            (
                "points lie where few usually do, most of all in {feature}",
                "points lie where few usually do",
            ),
        ),
        CheckSpec(
            "crowding",
            ("{observed} of {n} points are in the densest region, expected {low} to {high}",),
        ),
    )

    def __init__(
        self, settings: JanossySettings, context: Context, model: JanossyModel | None = None
    ) -> None:
        super().__init__(settings, context, model)
        settings.check_density(will_fit=model is None)
        if settings.trials is not None and settings.lengths != "binomial":
            raise SettingsError("trials: it applies only with lengths=binomial")
        if context.season is not None and settings.lengths not in ("auto", "poisson"):
            raise SettingsError("lengths: with a season they are Poisson, so leave this unset")

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} {self.context.season}"

    def digest(self, window: Window) -> Floats:
        moments_suffice = self.settings.density == "gaussian" and not self.settings.box_cox
        return digest_window(window, sample=not moments_suffice)

    def fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[JanossyModel]:
        history, rng = read_history(digests, dimension), np.random.default_rng(0)
        scaling = fit_scaling(history, box_cox=self.settings.box_cox)
        _, sample = scaling.apply(history.sample)
        density, seen = fit_density(sample, history.points, self.settings, rng)
        scores = simulate_scores(density, scaling.rank, seen, rng)

        share, region, totals = 1.0, None, None
        if self.settings.region < 1:
            level = float(np.quantile(scores, self.settings.region))
            share, scores = float((scores <= level).mean()), scores[scores <= level]
            # The unit of volume decides whether more points raise or lower the Janossy density.
            # Take one so small that each point lowers it by far more than its place can raise it.
            peak = log(share * history.counts.mean()) - float(scores.min())
            region = Region(level, peak + 3 + scaling.rank)
            scores = scores + region.surcharge
        if region or not isinstance(density, Gaussian):
            totals = SimulatedTotals(float(scores.mean()), simulate_totals(scores, rng).tolist())
        model = JanossyModel(
            kind=kind,
            dimension=dimension,
            scaling=scaling,
            density=density,
            lengths=self._fit_lengths(history, share),
            region=region,
            totals=totals,
        )
        return Fit(model, _diagnostics(model, history))

    def score(self, model: JanossyModel, window: Window, memory: list[float]) -> WindowResult:
        deviations, points = model.scaling.apply(window.values)
        scores = model.density.scores(points)
        if model.region:
            scores = scores[scores <= model.region.level] + model.region.surcharge
        law = model.lengths.law(window.local_time, window.exposure)
        length, total, tail = len(scores), float(scores.sum()), model.tail
        log_density = law.log_weight(length) - total
        statistic, p_value = _IMPOSSIBLE, 0.0
        if not isinf(log_density):
            statistic = -2 * log_density
            p_value = janossy_p_value(law, law.log_weights - log_density, tail)

        cause = "crowding" if model.region else "count"
        checks = {cause: count_check(law, length)}
        if length and not model.region:
            shift = mean_chi_square(points)
            checks["location"] = CheckResult(exp(log_chi2_sf(shift, float(model.scaling.rank))))
            checks["spread"] = CheckResult(
                float(tail(np.array([float(length)]), np.array([total]))[0])
            )
            cause = min(checks, key=lambda name: checks[name].p_value)
            # Far out both p-values round to 0. It is a shift only if that explains most of it.
            if cause == "location" and checks["spread"].p_value == 0:
                cause = "location" if 2 * shift > np.square(points).sum() else "spread"
            if p_value < self.context.alpha:
                _explain(checks, window.values, deviations, model.scaling)
        return WindowResult(statistic, p_value, cause, checks)

    def _fit_lengths(self, history: PatternHistory, share: float) -> Lengths:
        counts, times = history.counts, history.times
        if self.context.season is not None:
            return fit_seasonal(counts, times, share, self.context.season)
        return fit_lengths(self.settings.lengths, counts, times, share, self.settings.trials)


def _explain(
    checks: dict[str, CheckResult], points: Floats, deviations: Floats, scale: Scaling
) -> None:
    """Add what an alarm's sentence needs."""
    shifts = deviations.mean(axis=0)
    moved, widest = int(abs(shifts).argmax()), int(np.square(deviations).sum(axis=0).argmax())
    checks["location"] = checks["location"]._replace(
        observed=float(points[:, moved].mean()),
        expected=scale.typical[moved],
        feature=moved,
        direction=copysign(1, shifts[moved]),
    )
    checks["spread"] = checks["spread"]._replace(feature=widest, direction=1)


def _diagnostics(model: JanossyModel, history: PatternHistory) -> dict[str, Any]:
    report: dict[str, Any] = {
        "windows_removed": history.removed,
        "points": history.points,
        "independent_features": model.scaling.rank,
        "mean_count": float(history.counts.mean()),
        "count_variance_over_mean": dispersion(history.counts),
        "lengths": model.lengths.__struct_config__.tag,
        "p_values_from": "simulation" if model.totals else "Theorem 1",
    }
    if model.scaling.box_cox:
        report["box_cox_powers"] = model.scaling.box_cox.powers
    return report
