"""Section 6.3 of Luca et al.: when did global temperature leave its straight-line trend?"""

import csv
from functools import partial
from itertools import groupby
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rfsstream.detectors.contract import Context
from rfsstream.detectors.exceedance.detector import Exceedance, ExceedanceSettings
from rfsstream.detectors.fitted import Window
from rfsstream.errors import InputError, SettingsError
from rfsstream.stats.arrays import Floats
from rfsstream.stats.trend import TrendFilter
from rfsstream.studies.study import Options, Progress, Result, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALPHA = 0.05
RUN_IN = 30
_MAX_YEARS = 10_000
_PAPER_TAIL = {"threshold": 3.5, "scale": 3.35, "rate": 1.0}

# The settings of each form, and what the paper reports for it.
_FORMS: dict[str, tuple[dict[str, Any], str | None]] = {
    "Theorem 2, the paper's tail": (_PAPER_TAIL, "about 1940, and from 1990"),
    "Gumbel, the paper's tail": ({**_PAPER_TAIL, "method": "gumbel"}, "not before 1998"),
    "Theorem 2, tail fitted to the run-in": ({}, None),
}


def run(options: Options, progress: Progress) -> Result:
    if options.data is None:
        raise SettingsError("--data: this study needs GISTEMP's annual means, as a CSV file")
    by_year = _read_years(options.data)
    years = list(range(min(by_year), max(by_year) + 1))
    windows = [Window("points", np.reshape(by_year.get(year, []), (-1, 1))) for year in years]
    rows, p_values = [], {}
    for done, (name, (settings, reported)) in enumerate(_FORMS.items(), 1):
        p_values[name], fitted = _watch(windows, settings)
        flagged = [year for year, p in zip(years, p_values[name], strict=True) if p < ALPHA]
        tail = {key: round(fitted[key], 2) for key in _PAPER_TAIL}
        rows.append({"form": name, **tail, "years flagged": _spans(flagged), "paper": reported})
        progress(done, len(_FORMS))
    details = {
        "years": years,
        "temperature": [by_year.get(year, np.nan) for year in years],
        "forecast": _forecasts(windows),
        "p_values": p_values,
    }
    return Result(
        title=f"Global temperature against its trend, {years[0]} to {years[-1]}",
        tables={"years": Table(f"The online exceedance detector, at alpha {ALPHA}", rows)},
        notes=[
            f"The first {RUN_IN} years fix the noise's variance. Each later year is scored on its "
            "last 10 forecast errors, so an alarm can outlast its cause by 9 years.",
        ],
        details=details,
        draw=partial(_draw, details),
    )


def _read_years(path: Path) -> dict[int, float]:
    """Rows may be in any order. Where there is a `Source` column, only GISTEMP's rows are kept."""
    wanted = "a CSV file with the columns Year and Mean"
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = (
                row for row in csv.DictReader(file) if row.get("Source", "GISTEMP") == "GISTEMP"
            )
            pairs = [(int(row["Year"]), float(row["Mean"])) for row in rows]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; expected {wanted}") from error
    except KeyError as error:
        raise InputError(f"{path} has no column {error}; expected {wanted}") from error
    except (csv.Error, TypeError, ValueError) as error:
        raise InputError(f"{path} is not {wanted}, both numbers: {error}") from error
    by_year = {year: mean for year, mean in pairs if isfinite(mean)}
    if len(by_year) < len(pairs):
        raise InputError(f"{path} must hold one finite Mean for each Year")
    if len(by_year) <= RUN_IN or max(by_year) - min(by_year) > _MAX_YEARS:
        raise InputError(f"{path} must hold {RUN_IN + 1} to {_MAX_YEARS:,} years of GISTEMP")
    return by_year


def _watch(windows: list[Window], settings: dict[str, Any]) -> tuple[Floats, dict[str, Any]]:
    """Each year's p-value (NaN in the run-in), and the fit's diagnostics."""
    detector = Exceedance(ExceedanceSettings(online=True, **settings), Context(alpha=ALPHA))
    fit = detector.checked_fit(list(map(detector.digest, windows[:RUN_IN])), "points", 1)
    p_values = np.full(len(windows), np.nan)
    memory: list[float] = []
    for row in range(RUN_IN, len(windows)):
        if result := detector.score(fit.model, windows[row], memory):
            p_values[row] = result.p_value
    return p_values, fit.diagnostics


def _forecasts(windows: list[Window]) -> Floats:
    trend, forecasts = TrendFilter.diffuse(1), np.full(len(windows), np.nan)
    for row, window in enumerate(windows):
        if result := trend.update(window.values):
            forecasts[row] = result[0][0]
    return forecasts


def _spans(years: list[int]) -> str:
    runs = [
        [year for _, year in run]
        for _, run in groupby(enumerate(years), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]}–{run[-1]}" if run[1:] else f"{run[0]}" for run in runs) or "none"


def _draw(details: dict[str, Any], figure: "Figure") -> None:
    figure.set_size_inches(10, 9)
    years = np.array(details["years"])
    top, *panels = figure.subplots(1 + len(_FORMS), sharex=True, height_ratios=[2, 1, 1, 1])
    top.axvspan(years[0], years[RUN_IN - 1], color="whitesmoke", label="run-in")
    top.plot(years, details["temperature"], ".-", linewidth=0.7, label="GISTEMP")
    top.plot(years, details["forecast"], color="black", label="forecast from earlier years")
    top.set_ylabel("°C above the 1951–1980 mean")
    top.legend(loc="upper left")
    for axes, (name, p_values) in zip(panels, details["p_values"].items(), strict=True):
        axes.plot(years, 1 - p_values)
        axes.plot(years[p_values < ALPHA], 1 - p_values[p_values < ALPHA], ".", color="tab:red")
        axes.axhline(1 - ALPHA, color="black", linestyle=":")
        axes.set(title=name, ylabel="1 − p", ylim=(-0.05, 1.05))
    panels[-1].set_xlabel("year")
