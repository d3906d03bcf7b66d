"""The metal foam of the `density` study: sample A is in control, and B follows a process change."""

from pathlib import Path
from typing import Any

import numpy as np

from rfsstream.detectors.fitted import MIN_WINDOWS
from rfsstream.errors import InputError
from rfsstream.stats.arrays import Floats
from rfsstream.studies.density.charts import CHARTS, Chart, Summaries, detect
from rfsstream.studies.study import Table

ALPHA = 0.02  # 1% for each of the two charts
_RANGE = (-15.0, 0.0)


def read_foam(folder: Path) -> tuple[Floats, Floats]:
    """A row for each density of A, and of B."""
    a, b = (_read_columns(folder / name) for name in ("dA.txt", "dB.txt"))
    if a.shape[1] != b.shape[1] or len(a) <= MIN_WINDOWS:
        raise InputError(f"dA.txt needs over {MIN_WINDOWS} densities, on the same grid as dB.txt")
    return a, b


def _read_columns(path: Path) -> Floats:
    """A table as R writes it: a line of column names, then a row name on each line."""
    try:
        lines = path.read_text(encoding="utf-8").splitlines()[1:]
        values = np.array([line.split()[1:] for line in lines if line.strip()], dtype=np.float64)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--data must be the folder that holds the foam files dA.txt and dB.txt: {error}"
        ) from error
    if not values.size or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{path} must hold a column of positive values for each density")
    return values.T


def study_foam(a: Floats, b: Floats) -> tuple[dict[str, Table], dict[str, Any]]:
    """The tables, and the details that the figure draws."""
    grid = np.linspace(*_RANGE, a.shape[1])
    before, after = Summaries.of_densities(a, grid), Summaries.of_densities(b, grid)
    compared = [_compare(name, chart, before, after) for name, chart in CHARTS.items()]
    rows = [in_sample for in_sample, _ in compared] + [held_out for _, held_out in compared]
    p_values, diagnostics = detect("density", a, b)
    left_out = [detect("density", np.delete(a, i, 0), a[i : i + 1])[0][0] for i in range(len(a))]
    limits = f"its own, at alpha {ALPHA}"
    rows.append(_row("density", limits, np.array(left_out) < ALPHA, p_values < ALPHA))
    statistics = {"A": CHARTS["Bayes"](before, before), "B": CHARTS["Bayes"](before, after)}
    fit = {
        "components": diagnostics["components"],
        "variance explained": diagnostics["variance_explained"],
        "first T² of B": statistics["B"][:3, 0].round(3).tolist(),
    }
    tables = {
        "foam_fit": Table("Foam: the Bayes-space chart fitted to A", [fit]),
        "foam": Table(f"Foam: alarms among A's {len(a)} densities and B's {len(b)}", rows),
    }
    return tables, {"grid": grid, "statistics": statistics, "p_values": p_values}


def _compare(
    name: str, chart: Chart, a: Summaries, b: Summaries
) -> tuple[dict[str, Any], dict[str, Any]]:
    """With the paper's limits, and with limits at which every chart passes all of A."""
    everyone = np.arange(len(a.densities))
    held_out, limits = [], []
    for index in everyone:
        others = a.take(np.delete(everyone, index))
        held_out.append(chart(others, a.take(everyone[index : index + 1]))[0])
        limits.append(_percentile(chart, others))
    left_out, new = np.array(held_out), chart(a, b)
    largest = left_out.max(axis=0)
    return (
        _row(name, "A's 99th percentile", left_out > np.array(limits), new > _percentile(chart, a)),
        _row(name, "largest of A, left out", left_out > largest, new > largest),
    )


def _percentile(chart: Chart, history: Summaries) -> Floats:
    limits: Floats = np.quantile(chart(history, history), 1 - ALPHA / 2, axis=0)
    return limits


def _row(chart: str, limits: str, *beyond: Any) -> dict[str, Any]:
    a, b = (int(flags.reshape(len(flags), -1).any(axis=1).sum()) for flags in beyond)
    return {"chart": chart, "limits": limits, "A, each left out": a, "B": b}
