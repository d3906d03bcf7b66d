"""Menafoglio's comparison of charts for densities, on simulated shapes and on metal foam.

In control, a window is a standard normal sample. A change draws a share of the points from another
shape with the same mean and variance.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from rfsstream.stats.arrays import Floats
from rfsstream.studies.density.charts import CHARTS, Summaries, detect, equal_limits
from rfsstream.studies.density.foam import read_foam, study_foam
from rfsstream.studies.study import Options, Progress, Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

ALPHA = 0.01
POINTS = 200
HISTORY = 500
SHARES = (0.25, 0.5, 0.75, 1.0)

# Each has mean 0 and variance 1.
SHAPES = {
    "skewed": stats.gamma(4, loc=-2, scale=0.5),
    "peaked": stats.laplace(scale=0.5**0.5),
    "flat": stats.uniform(-(3**0.5), 2 * 3**0.5),
    "two modes": stats.dgamma(3, scale=12**-0.5),
}
_REACH = 4.0


def run(options: Options, progress: Progress) -> Result:
    foam = read_foam(options.data) if options.data else None
    rng = np.random.default_rng(options.seed)
    windows, fits = (100, 2) if options.quick else (2000, 20)
    power = _power(rng, windows, progress)
    tables = {
        "power": Table(
            f"Share of windows flagged, with every chart set to {ALPHA:.0%} false alarms",
            _power_rows(power),
        ),
        "calibration": Table(
            f"False alarms of the density detector with its own limits, at alpha {ALPHA}",
            [_calibration_row(rng, history, fits, windows) for history in (30, 100, 2000)],
        ),
    }
    details: dict[str, Any] = {"shares": (0.0, *SHARES), "power": power}
    notes = [
        "'density' is the detector, which smooths in bins of equal in-control probability. 'Bayes' "
        "and 'L²' share one set of densities, smoothed in even bins as in the paper.",
    ]
    if foam:
        foam_tables, details["foam"] = study_foam(*foam)
        tables |= foam_tables
    else:
        notes.append("For the metal foam, give --data the folder that holds dA.txt and dB.txt.")
    progress(len(CHARTS) + 2, len(CHARTS) + 2)
    title = f"Charts for densities: windows of {POINTS} points, fitted to {HISTORY} windows"
    return Result(title, tables, partial(_draw, details, foam), notes, details)


def _changed(rng: np.random.Generator, shape: Any, share: float, windows: int) -> Floats:
    size = (windows, POINTS)
    return np.where(rng.random(size) < share, shape.rvs(size, rng), rng.normal(size=size))


def _power(
    rng: np.random.Generator, windows: int, progress: Progress
) -> dict[str, dict[str, list[float]]]:
    """By chart and shape, the share flagged in control and then at each of `SHARES`."""
    history, usual = rng.normal(size=(HISTORY, POINTS)), 10 * windows
    changes = [_changed(rng, shape, s, windows) for shape in SHAPES.values() for s in SHARES]
    # The first in-control windows set the limits, and as many again measure the false alarms.
    samples = np.vstack([rng.normal(size=(2 * usual, POINTS)), *changes])
    before, after = Summaries.of_samples(history, _REACH), Summaries.of_samples(samples, _REACH)
    progress(0, len(CHARTS) + 2)
    statistics = {"density": -detect("points", history, samples)[0][:, None]}
    for name, chart in CHARTS.items():
        progress(len(statistics), len(CHARTS) + 2)
        statistics[name] = chart(before, after)
    power = {}
    for name, values in statistics.items():
        alarms = (values[usual:] > equal_limits(values[:usual], ALPHA)).max(axis=1)
        found = alarms[usual:].reshape(len(SHAPES), len(SHARES), windows).mean(axis=2).tolist()
        false = float(alarms[:usual].mean())
        power[name] = {shape: [false, *row] for shape, row in zip(SHAPES, found, strict=True)}
    return power


def _power_rows(power: dict[str, dict[str, list[float]]]) -> list[dict[str, Any]]:
    def row(change: str, share: float, shape: str) -> dict[str, Any]:
        at = (0.0, *SHARES).index(share)
        flagged = {chart: round(curves[shape][at], 3) for chart, curves in power.items()}
        return {"change": change, "share of points": share, **flagged}

    changed = [row(shape, share, shape) for shape in SHAPES for share in (0.5, 1.0)]
    return [row("none", 0.0, next(iter(SHAPES))), *changed]


def _calibration_row(
    rng: np.random.Generator, history: int, fits: int, windows: int
) -> dict[str, Any]:
    samples = (rng.normal(size=(history + windows, POINTS)) for _ in range(fits))
    rates = [np.mean(detect("points", s[:history], s[history:])[0] < ALPHA) for s in samples]
    return {
        "fitted to": history,
        "fits": fits,
        "mean": round(float(np.mean(rates)), 4),
        "highest": round(float(max(rates)), 4),
    }


def _draw(details: dict[str, Any], foam: tuple[Floats, Floats] | None, figure: "Figure") -> None:
    figure.set_size_inches(13, 9.5 if foam else 6)
    grid = figure.add_gridspec(2 if foam else 1, 1, height_ratios=[6, 3.5] if foam else None)
    _draw_power(figure.add_subfigure(grid[0]), details)
    if foam:
        _draw_foam(figure.add_subfigure(grid[1]), details["foam"], *foam)


def _draw_power(figure: "SubFigure", details: dict[str, Any]) -> None:
    figure.suptitle("Changes of shape with the mean and variance held fixed", weight="bold")
    x = np.linspace(-_REACH, _REACH, 400)
    grid = figure.subplots(2, len(SHAPES), sharey="row", height_ratios=[1, 2])
    for (top, bottom), (name, shape) in zip(grid.T, SHAPES.items(), strict=True):
        top.fill_between(x, stats.norm.pdf(x), color="gainsboro")
        top.plot(x, shape.pdf(x), color="black")
        top.set_title(name)
        for chart, curves in details["power"].items():
            bottom.plot(details["shares"], curves[name], "o-", markersize=3, label=chart)
        bottom.set_xlabel("share of points from the new shape")
    grid[0, 0].set_ylabel("density")
    grid[1, 0].set_ylabel(f"share flagged, at {ALPHA:.0%} false alarms")
    grid[1, 0].legend(fontsize="small")


def _draw_foam(figure: "SubFigure", details: dict[str, Any], a: Floats, b: Floats) -> None:
    figure.suptitle(
        "Metal foam: A (grey) is in control, B (red) is after the change", weight="bold"
    )
    densities, *charts = figure.subplots(1, 3)
    densities.plot(details["grid"], b.T, color="tab:red", linewidth=0.5)
    densities.plot(details["grid"], a.T, color="grey", linewidth=0.5)
    densities.set(xlabel="log area ratio", ylabel="density")
    before, after = details["statistics"].values()
    for column, (axes, name) in enumerate(zip(charts, ("T²", "residual"), strict=True)):
        axes.semilogy(np.arange(len(a)) + 1, before[:, column], "o", color="grey")
        axes.semilogy(np.arange(len(b)) + len(a) + 1, after[:, column], "o", color="tab:red")
        axes.axhline(np.quantile(before[:, column], 0.99), color="black", linestyle=":")
        axes.set(xlabel="section", ylabel=name, title="dotted: A's 99th percentile")
