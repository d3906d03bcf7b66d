"""The charts that the `density` study compares. Each watches two statistics; large is unusual."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rfsstream.detectors.contract import Context, Kind
from rfsstream.detectors.density import Density
from rfsstream.detectors.density.model import DensitySettings
from rfsstream.detectors.fitted import Window
from rfsstream.stats.arrays import Floats, Ints
from rfsstream.stats.densities import Curves, bernstein_basis, centred_log_ratio, components_needed

_LEVELS = np.linspace(0.025, 0.975, 39)
_BINS = 20


class Summaries(NamedTuple):
    """What the charts look at, with a row for each window."""

    densities: Floats
    quantiles: Floats
    moments: Floats  # the mean and the standard deviation

    @classmethod
    def of_samples(cls, samples: Floats, reach: float) -> "Summaries":
        """Densities are smoothed from even bins within ±reach; the end bins take the rest."""
        bins = np.clip((samples / reach + 1) / 2 * _BINS, 0, _BINS - 1).astype(np.int64)
        counts = np.array([np.bincount(row, minlength=_BINS) for row in bins]) + 0.25
        return cls(
            densities=counts / counts.sum(axis=1, keepdims=True) @ bernstein_basis(_BINS),
            quantiles=np.quantile(samples, _LEVELS, axis=1).T,
            moments=np.column_stack([samples.mean(axis=1), samples.std(axis=1)]),
        )

    @classmethod
    def of_densities(cls, densities: Floats, grid: Floats) -> "Summaries":
        masses = densities / densities.sum(axis=1, keepdims=True)
        means = masses @ grid
        return cls(
            densities=densities,
            quantiles=np.array([np.interp(_LEVELS, row.cumsum(), grid) for row in masses]),
            moments=np.column_stack([means, np.sqrt(masses @ grid**2 - means**2)]),
        )

    def take(self, rows: Ints) -> "Summaries":
        return Summaries(*(part[rows] for part in self))


def _profile(history: Floats, new: Floats) -> Floats:
    curves = Curves.exact(history)
    components = curves.components(components_needed(curves.spectrum()[0], 0.98))
    return Curves.exact(new).statistics(components, np.arange(len(new)))


def _standard_distances(history: Floats, new: Floats) -> Floats:
    distances: Floats = np.abs(new - history.mean(axis=0)) / history.std(axis=0, ddof=1)
    return distances


def _bayes(history: Summaries, new: Summaries) -> Floats:
    return _profile(centred_log_ratio(history.densities), centred_log_ratio(new.densities))


def _l2(history: Summaries, new: Summaries) -> Floats:
    return _profile(history.densities, new.densities)


def _quantile_line(history: Summaries, new: Summaries) -> Floats:
    """The intercept and slope of each window's quantiles against the in-control ones."""
    usual = history.quantiles.mean(axis=0)
    lines = (np.polyfit(usual - usual.mean(), part.quantiles.T, 1).T for part in (history, new))
    return _standard_distances(*lines)


def _shewhart(history: Summaries, new: Summaries) -> Floats:
    return _standard_distances(history.moments, new.moments)


# Each is fitted to the first windows, and gives the statistics of the second.
Chart = Callable[[Summaries, Summaries], Floats]
CHARTS: dict[str, Chart] = {
    "Bayes": _bayes,
    "L²": _l2,
    "Q–Q": _quantile_line,
    "Shewhart": _shewhart,
}


def equal_limits(in_control: Floats, alpha: float) -> Floats:
    """Limits at one quantile of every statistic, which together flag the share alpha of these."""
    ranks = in_control.argsort(axis=0).argsort(axis=0)
    rank = int(np.quantile(ranks.max(axis=1), 1 - alpha))
    limits: Floats = np.sort(in_control, axis=0)[rank]
    return limits


def detect(kind: Kind, history: Floats, new: Floats) -> tuple[Floats, dict[str, Any]]:
    """The `density` detector's p-values and diagnostics. A row is a sample, or a density."""
    detector = Density(DensitySettings(), Context())
    shape = (-1, 1) if kind == "points" else (1, -1)
    windows = [Window(kind, row.reshape(shape)) for row in history]
    fit = detector.fit(list(map(detector.digest, windows)), kind, windows[0].values.shape[1])
    results = (detector.score(fit.model, Window(kind, row.reshape(shape)), []) for row in new)
    return np.array([result.p_value for result in results]), fit.diagnostics
