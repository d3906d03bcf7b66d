"""Control charts for several series of counts (Allen), on the model of `stats.frailty`.

    shewhart    the largest (xᵢ − meanᵢ) / σᵢ
    svdd        the kernel distance from the centre of the history's smallest enclosing sphere
    log-ratio   log f₁(x) / f₀(x), where f₁ has every rate multiplied by `shift`
    logit       those log odds as a logistic regression estimates them

The p-value is the in-control chance of a statistic as large, so alpha is 1 / ARL₀.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rfsstream.detectors.contract import COUNT_CHECK, CheckSpec, Context, Kind
from rfsstream.detectors.count_chart.charts import build_chart, read_chart
from rfsstream.detectors.count_chart.history import describe_fit, stable_rows
from rfsstream.detectors.count_chart.model import (
    CountChartModel,
    CountChartSettings,
    kernel_coordinates,
)
from rfsstream.detectors.fitted import (
    MIN_WINDOWS,
    CheckResult,
    Fit,
    FittedDetector,
    Window,
    WindowResult,
)
from rfsstream.errors import FitError, SettingsError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.frailty import Frailty, count_limit

_TOTAL = CheckSpec(
    "total",
    (
        "the counts add up to {observed}, expected {low} to {high}; {feature} rose most",
        "the counts add up to {observed}, expected about {expected}; {feature} rose most",
    ),
)
_COMBINATION = CheckSpec(
    "combination",
    ("an unusual combination of counts: {feature} is {observed}, expected about {expected}",),
)
_CAUSES = {"shewhart": COUNT_CHECK, "svdd": _COMBINATION, "log-ratio": _TOTAL, "logit": _TOTAL}

_total_limit = lru_cache(maxsize=1024)(count_limit)


class CountChart(FittedDetector[CountChartSettings, CountChartModel]):
    name = "count-chart"
    settings_type = CountChartSettings
    model_type = CountChartModel
    kinds = ("counts",)
    checks = (COUNT_CHECK, _TOTAL, _COMBINATION)

    def __init__(
        self, settings: CountChartSettings, context: Context, model: CountChartModel | None = None
    ) -> None:
        if settings.fit_windows < MIN_WINDOWS:
            raise SettingsError(f"fit_windows: count-chart needs at least {MIN_WINDOWS}")
        if np.max(settings.shift, initial=1.0) == 1:
            raise SettingsError("shift: at least one factor must be above 1")
        super().__init__(settings, context, model)

    def refusal(self, kind: Kind, dimension: int) -> str | None:
        if (problem := super().refusal(kind, dimension)) or self.model:
            return problem
        if dimension < 2:
            return "count-chart needs two or more series; the calibrated detector takes one"
        shift = self.settings.shift
        if isinstance(shift, tuple) and len(shift) != dimension:
            return f"shift has {len(shift)} factors, but there are {dimension} series"
        return None

    def digest(self, window: Window) -> Floats:
        return window.values.ravel()

    def fit(self, digests: Sequence[Floats], kind: Kind, dimension: int) -> Fit[CountChartModel]:
        if problem := self.refusal(kind, dimension):
            raise FitError(problem)
        rows = np.array(digests)
        kept = stable_rows(rows, self.settings.removal_alpha)
        process = Frailty.fit(rows[kept])
        chart = build_chart(process, rows[kept], self.settings)
        return Fit(chart.model, describe_fit(process, rows, kept) | chart.diagnostics)

    def score(self, model: CountChartModel, window: Window, memory: list[float]) -> WindowResult:
        counts = window.values[0]
        statistic, p_value = read_chart(model, counts)
        alarm = p_value < self.context.alpha
        check = self._explain(model, counts, p_value) if alarm else CheckResult(p_value)
        cause = _CAUSES[model.method].name
        return WindowResult(statistic, p_value, cause, {cause: check})

    def _explain(self, model: CountChartModel, counts: Floats, p_value: float) -> CheckResult:
        process, alpha = model.process, self.context.alpha
        means, rises = process.means, counts - process.means
        if model.sphere:
            series = int(np.abs(kernel_coordinates(process, counts)).argmax())
            direction = 1 if rises[series] > 0 else -1
            return CheckResult(
                p_value, counts[series], means[series], feature=series, direction=direction
            )
        if model.survival is None:
            limit = _total_limit(alpha, process.total_rate, process.shape)
            return CheckResult(p_value, counts.sum(), means.sum(), 0, limit, int(rises.argmax()), 1)
        if model.linear:
            series = int((rises * np.maximum(model.linear.weights, 1e-30)).argmax())
            return CheckResult(p_value, counts.sum(), means.sum(), feature=series, direction=1)
        series = int(process.standardised(counts).argmax())
        limit = means[series] + model.survival.limit(alpha) * process.deviations[series]
        return CheckResult(p_value, counts[series], means[series], 0, max(limit // 1, 0), series, 1)
