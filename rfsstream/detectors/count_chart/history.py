"""Fitting the in-control process to a history that may hold outbreaks."""

from typing import Any

import numpy as np

from rfsstream.detectors.count_chart.charts import shewhart_p_values
from rfsstream.detectors.fitted import MIN_WINDOWS
from rfsstream.errors import FitError
from rfsstream.stats.arrays import Bools, Floats
from rfsstream.stats.frailty import Frailty

_ROUNDS = 20
# By default, rows are first set aside freely, so that outbreaks cannot hide one another. They are
# taken back unless a clean history would hold one as extreme with a chance below _GROSS.
_SUSPECT, _SUSPECT_ROUNDS, _GROSS = 0.05, 4, 0.01


def stable_rows(rows: Floats, removal_alpha: float | None) -> Bools:
    """Fit, remove the rows that the Shewhart chart flags, and repeat until it flags none."""
    if len(rows) < MIN_WINDOWS:
        raise FitError(f"at least {MIN_WINDOWS} windows are needed; the history has {len(rows)}")
    if not rows.any():
        raise FitError("every count is zero: history with some counts above zero is needed")
    if removal_alpha is not None:
        return _remove(rows, removal_alpha, _ROUNDS)
    kept = _remove(rows, _SUSPECT, _SUSPECT_ROUNDS)
    for _ in range(_ROUNDS):
        more = kept | _in_control(rows, kept, _GROSS / len(rows))
        if more.sum() == kept.sum():
            break
        kept = more
    return kept


def _remove(rows: Floats, alpha: float, rounds: int) -> Bools:
    """Stops short of removing half the rows, or every count."""
    kept = np.ones(len(rows), dtype=np.bool_)
    for _ in range(rounds):
        fewer = kept & _in_control(rows, kept, alpha)
        if fewer.sum() == kept.sum() or 2 * fewer.sum() < len(rows) or not rows[fewer].any():
            break
        kept = fewer
    return kept


def _in_control(rows: Floats, kept: Bools, alpha: float) -> Bools:
    process = Frailty.fit(rows[kept])
    statistics = process.standardised(rows).max(axis=1)
    # The p-value falls as the statistic rises, so bisection finds the limit from a few of them.
    values = np.unique(statistics)
    low, high = -1, len(values)
    while high - low > 1:
        middle = (low + high) // 2
        quiet = shewhart_p_values(process, values[middle : middle + 1])[0] >= alpha
        low, high = (middle, high) if quiet else (low, middle)
    below: Bools = statistics < np.append(values, np.inf)[high]
    return below


def describe_fit(process: Frailty, rows: Floats, kept: Bools) -> dict[str, Any]:
    """The fit beside the history, series by series: the two should agree."""
    stable = rows[kept]
    spreads = stable.std(axis=0, ddof=1)
    series = [
        {
            "feature": feature,
            "rate": float(process.rates[feature]),
            "mean": float(process.means[feature]),
            "sd_in_history": float(spreads[feature]),
            "sd_in_model": float(process.deviations[feature]),
        }
        for feature in range(rows.shape[1])
    ]
    return {
        "rows_removed": int((~kept).sum()),
        "removed_indices": np.flatnonzero(~kept).tolist(),
        "shape": process.shape,
        "series": series,
    }
