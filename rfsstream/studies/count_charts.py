"""Allen's run-length study, at the paper's fit to monthly Hepatitis C counts in two states.

Windows are independent, so a chart's average run length (ARL) is one over its chance of alarming.
That chance is summed exactly, over the pairs of counts at which the chart's p-value is below alpha.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from msgspec.structs import replace
from scipy import stats

from rfsstream.detectors.contract import Context
from rfsstream.detectors.count_chart import CountChart
from rfsstream.detectors.count_chart.charts import build_chart, read_chart, simulate_table
from rfsstream.detectors.count_chart.model import (
    CountChartModel,
    CountChartSettings,
    Linear,
    Method,
)
from rfsstream.stats.arrays import Bools, Floats
from rfsstream.stats.frailty import Frailty
from rfsstream.studies.study import Options, Progress, Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PROCESS = Frailty(np.array([0.4817503, 0.7339683]), 6.5388904)
ALPHA = 1 / 12
METHODS: tuple[Method, ...] = get_args(Method)
SHIFTS = np.linspace(1, 5, 41)

# The paper's regressions on 15 + 15 rows, with the signs turned to give the log odds of a shift.
_PAPERS_LOGITS = {
    "paper's logit, δ 1.5": Linear(-2.2306, [0.3801, 0.0491]),
    "paper's logit, δ 2.5": Linear(-2.6463, [0.1535, 0.2250]),
}
_STABLE_MONTHS = 38
_TABLED_SHIFTS = (1, 1.5, 2, 2.5, 3, 4, 5)
_FITTED_ALPHA = 0.01
# Beyond these totals, every chart alarms on all but a negligible part of the probability.
_PAIRS = np.array([(x, total - x) for total in range(45) for x in range(total + 1)], np.float64)


def run(options: Options, progress: Progress) -> Result:
    rng = np.random.default_rng(options.seed)
    quiet = {name: _quiet_pairs(model, ALPHA) for name, model in _charts(rng).items()}
    curves = {
        name: np.array([1 / _alarm_chance(pairs, shift) for shift in SHIFTS])
        for name, pairs in quiet.items()
    }
    calibration: list[dict[str, Any]] = []
    for method in METHODS:
        progress(len(calibration) + 1, len(METHODS) + 1)
        calibration.append(_calibration_row(rng, method, fits=1 if options.quick else 20))
    progress(1, 1)
    limits = _PAIRS[quiet["shewhart"]].max(axis=0)
    total = _PAIRS[quiet["log-ratio"]].sum(axis=1).max()
    return Result(
        title="Charts for two correlated counts, with limits for an in-control ARL of 12",
        tables={
            "run_lengths": Table(
                "Average run length when both rates are multiplied by δ",
                [_run_length_row(name, curve) for name, curve in curves.items()],
            ),
            "calibration": Table(
                f"False alarms when fitted to simulated history, at alpha {_FITTED_ALPHA}",
                calibration,
            ),
        },
        notes=[
            f"Shewhart alarms above {limits[0]:g} or {limits[1]:g}, "
            f"and log-ratio on a total above {total:g}.",
            "Counts are whole, so the charts' in-control run lengths differ. A chart that starts "
            "nearer 12 owes part of its speed to more false alarms.",
            f"The boundary of svdd is drawn round {_STABLE_MONTHS} simulated months, "
            "so it changes with the seed.",
        ],
        details={"shifts": SHIFTS, "run_lengths": curves, "limits": limits, "total_limit": total},
        draw=partial(_draw, curves, quiet),
    )


def _charts(rng: np.random.Generator) -> dict[str, CountChartModel]:
    history = PROCESS.sample(rng, _STABLE_MONTHS)
    charts: dict[str, CountChartModel] = {
        method: build_chart(PROCESS, history, CountChartSettings(method=method)).model
        for method in METHODS
    }
    for name, linear in _PAPERS_LOGITS.items():
        table = simulate_table(linear.log_odds, PROCESS, rng)
        charts[name] = replace(charts["logit"], linear=linear, survival=table)
    return charts


def _quiet_pairs(model: CountChartModel, alpha: float) -> Bools:
    return np.array([read_chart(model, pair)[1] >= alpha for pair in _PAIRS])


def _alarm_chance(quiet: Bools, shift: float = 1.0) -> float:
    """The total is negative binomial, and its split between the two series is binomial."""
    first, total = _PAIRS[quiet, 0], _PAIRS[quiet].sum(axis=1)
    totals = stats.nbinom.pmf(total, PROCESS.shape, 1 / (1 + shift * PROCESS.total_rate))
    return 1 - float(totals @ stats.binom.pmf(first, total, PROCESS.rates[0] / PROCESS.total_rate))


def _run_length_row(name: str, curve: Floats) -> dict[str, Any]:
    lengths = np.interp(_TABLED_SHIFTS, SHIFTS, curve).round(3).tolist()
    return {"chart": name} | {f"δ {s:g}": n for s, n in zip(_TABLED_SHIFTS, lengths, strict=True)}


def _calibration_row(rng: np.random.Generator, method: Method, fits: int) -> dict[str, Any]:
    detector = CountChart(CountChartSettings(method=method), Context())
    row: dict[str, Any] = {"chart": method, "fits": fits}
    for windows in (100, 2000):
        histories = (list(PROCESS.sample(rng, windows)) for _ in range(fits))
        models = (detector.fit(history, "counts", 2).model for history in histories)
        rates = [_alarm_chance(_quiet_pairs(model, _FITTED_ALPHA)) for model in models]
        row[f"mean, on {windows}"] = round(float(np.mean(rates)), 4)
        row[f"highest, on {windows}"] = round(max(rates), 4)
    return row


def _draw(curves: dict[str, Floats], quiet: dict[str, Bools], figure: "Figure") -> None:
    figure.set_size_inches(13, 6)
    grid = figure.add_gridspec(2, 4)
    axes = figure.add_subplot(grid[:, :2])
    for name, curve in curves.items():
        axes.plot(SHIFTS, curve, "-" if name in METHODS else ":", label=name)
    axes.set(title="Average run length", xlabel="shift δ", ylabel="months", yscale="log")
    axes.set_yticks([1, 2, 3, 5, 8, 12], ["1", "2", "3", "5", "8", "12"])
    axes.minorticks_off()
    axes.legend()
    for index, method in enumerate(METHODS):
        axes = figure.add_subplot(grid[index // 2, 2 + index % 2], xlim=(-1, 18.5), ylim=(-1, 18.5))
        axes.plot(*_PAIRS[~quiet[method]].T, ".", color="gainsboro")
        axes.plot(*_PAIRS[quiet[method]].T, ".", color=f"C{index}")
        axes.set(title=f"{method}: counts that pass", xlabel="first state", ylabel="second state")
        axes.set(xticks=range(0, 18, 5), yticks=range(0, 18, 5))
