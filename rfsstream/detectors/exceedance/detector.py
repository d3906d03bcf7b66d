"""The chance of outlying points as many and as far out as this window's.

After Luca, Pimentel, Watkinson and Clifton (2018), sections 5.4 and 6.3.
"""

from collections.abc import Sequence
from math import copysign
from typing import Annotated, Literal

import msgspec
import numpy as np

from rfsstream.detectors.contract import CheckSpec, Context, Kind
from rfsstream.detectors.exceedance.online import Span, Trend, digest_mean, fit_trend
from rfsstream.detectors.exceedance.tail import Scale, TailModel, TailResult, fit_tail
from rfsstream.detectors.fitted import CheckResult, Fit, FittedDetector, Model, Window, WindowResult
from rfsstream.detectors.parts import Number
from rfsstream.detectors.pattern_model.densities import (
    PointDensity,
    PointDensitySettings,
    check_fits,
    fit_density,
)
from rfsstream.detectors.pattern_model.history import digest_window, read_history
from rfsstream.detectors.pattern_model.lengths import Rate
from rfsstream.detectors.pattern_model.scaling import Scaling, fit_scaling
from rfsstream.errors import SettingsError
from rfsstream.stats.arrays import Floats


class ExceedanceSettings(PointDensitySettings, frozen=True, kw_only=True):
    method: Annotated[
        Literal["janossy", "gumbel"],
        msgspec.Meta(description="Score all exceedances together, or only the largest"),
    ] = "janossy"
    threshold: Annotated[
        Number | None,
        msgspec.Meta(description="u: the score above which a point is an exceedance; else by rule"),
    ] = None
    scale: Annotated[
        Scale | None, msgspec.Meta(description="σ: the mean excess over u; else estimated")
    ] = None
    rate: Annotated[
        Rate | None, msgspec.Meta(description="λ: the mean number of exceedances; else estimated")
    ] = None
    online: Annotated[
        bool, msgspec.Meta(description="Score recent errors against a straight-line trend")
    ] = False
    span: Annotated[
        Span, msgspec.Meta(description="How many recent errors the online form scores together")
    ] = 10


class ExceedanceModel(Model, frozen=True, kw_only=True):
    scaling: Scaling
    density: PointDensity
    tail: TailModel
    trend: Trend | None = None

    def __post_init__(self) -> None:
        check_fits(self.scaling, self.density, self.kind, self.dimension)
        if self.trend:
            self.trend.check(self.dimension)


class Exceedance(FittedDetector[ExceedanceSettings, ExceedanceModel]):
    name = "exceedance"
    settings_type = ExceedanceSettings
    model_type = ExceedanceModel
    kinds = ("points",)
    checks = (
        CheckSpec("outliers", ("{observed} of {n} points lie far out, expected at most {high}",)),
        CheckSpec(
            "extreme",
            (
                "a point lies far out: its {feature} is {observed}, usually about {expected}",
                "a point lies far out",
            ),
        ),
        CheckSpec(
            "trend",
            (
                "{feature} has lately strayed {direction} from its trend: "
                "now {observed}, forecast {expected}",
                "{feature} has lately strayed {direction} from its trend",
                "recent values have strayed from their trend",
            ),
        ),
    )

    def __init__(
        self, settings: ExceedanceSettings, context: Context, model: ExceedanceModel | None = None
    ) -> None:
        super().__init__(settings, context, model)
        settings.check_density(will_fit=model is None)
        if settings.threshold is None and (settings.scale or settings.rate):
            raise SettingsError("threshold: set it too, since scale and rate are relative to it")
        if settings.online and settings.box_cox:
            raise SettingsError("box_cox: the online form's errors are not positive; turn it off")

    def digest(self, window: Window) -> Floats:
        if self.settings.online:
            return digest_mean(window.values)
        return digest_window(window, sample=True)

    def fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[ExceedanceModel]:
        settings, trend, removed = self.settings, None, 0
        if settings.online:
            trend, scaling, sample = fit_trend(digests, dimension, settings.span)
            counts, seen = np.full(len(sample), float(settings.span)), len(sample)
        else:
            history = read_history(digests, dimension)
            scaling = fit_scaling(history, box_cox=settings.box_cox)
            sample, counts = history.sample, history.counts
            seen, removed = history.points, history.removed
        _, points = scaling.apply(sample)
        density, scores = fit_density(points, seen, settings, np.random.default_rng(0))
        tail, report = fit_tail(scores, counts, settings.threshold, settings.scale, settings.rate)
        model = ExceedanceModel(
            kind=kind, dimension=dimension, scaling=scaling, density=density, tail=tail, trend=trend
        )
        return Fit(model, {"windows_removed": removed, **report})

    def score(
        self, model: ExceedanceModel, window: Window, memory: list[float]
    ) -> WindowResult | None:
        if model.trend:
            return self._score_online(model, model.trend, window, memory)
        outcome, worst = self._weigh(model, window.values)
        extreme, outliers = outcome.extreme, outcome.outliers
        if worst:
            row, feature, direction = worst
            value, typical = float(window.values[row, feature]), model.scaling.typical[feature]
            extreme = CheckResult(
                extreme.p_value, value, typical, feature=feature, direction=direction
            )
        many = outliers.direction > 0 and outliers.p_value < extreme.p_value
        many = many and self.settings.method == "janossy"

        checks = {"outliers": outliers, "extreme": extreme}
        return WindowResult(
            outcome.statistic, outcome.p_value, "outliers" if many else "extreme", checks
        )

    def _score_online(
        self, model: ExceedanceModel, trend: Trend, window: Window, memory: list[float]
    ) -> WindowResult | None:
        # A model file serves any key from any date, so under one each key finds its own line.
        if not memory and self.model is None:
            memory[:] = trend.resume()
        if (step := trend.advance(memory, window.values, model.dimension)) is None:
            return None
        outcome, worst = self._weigh(model, step.errors)
        check = CheckResult(outcome.p_value)
        if worst:
            _, feature, direction = worst
            check = check._replace(feature=feature, direction=direction)
            if step.forecast is not None:
                value = float(window.values[:, feature].mean())
                check = check._replace(observed=value, expected=float(step.forecast[feature]))
        checks = {"outliers": outcome.outliers, "extreme": outcome.extreme, "trend": check}
        return WindowResult(outcome.statistic, outcome.p_value, "trend", checks)

    def _weigh(
        self, model: ExceedanceModel, pattern: Floats
    ) -> tuple[TailResult, tuple[int, int, float] | None]:
        """The outcome and, if it alarms, the row, feature and sign of the most outlying value."""
        deviations, points = model.scaling.apply(pattern)
        scores = model.density.scores(points)
        outcome = model.tail.score(scores, gumbel=self.settings.method == "gumbel")
        if outcome.p_value >= self.context.alpha or not len(scores):
            return outcome, None
        row = int(scores.argmax())
        feature = int(abs(deviations[row]).argmax())
        return outcome, (row, feature, copysign(1, deviations[row, feature]))
