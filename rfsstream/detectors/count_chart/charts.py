"""Building the four charts for a known in-control process, and reading them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rfsstream.detectors.count_chart.model import (
    CountChartModel,
    CountChartSettings,
    Linear,
    Sphere,
    kernel_coordinates,
    pair_products,
)
from rfsstream.detectors.fitted import Fit
from rfsstream.stats.arrays import Floats
from rfsstream.stats.classifiers import gaussian_kernel, rising_logistic, svdd_weights
from rfsstream.stats.frailty import Frailty, count_limit, count_tail
from rfsstream.stats.survival import SMALLEST_P, Survival

_SEED = 0
_SVDD_ROWS = 200
_DRAWS, _MAX_DRAWN_COUNTS, _CHUNK = 200_000, 2_000_000, 2000


def build_chart(
    process: Frailty, history: Floats, settings: CountChartSettings
) -> Fit[CountChartModel]:
    """The chart that the settings ask for. Only svdd looks at the in-control `history`."""
    rng = np.random.default_rng(_SEED)
    factors = np.broadcast_to(np.array(settings.shift), process.rates.shape)
    parts: dict[str, Any]
    diagnostics: dict[str, Any] = {}
    if settings.method == "shewhart":
        parts = {"survival": _shewhart_table(process)}
    elif settings.method == "svdd":
        sphere = _svdd(process, history, settings.outside)
        table = simulate_table(
            lambda x: sphere.remoteness(kernel_coordinates(process, x)), process, rng
        )
        parts = {"sphere": sphere, "survival": table}
        diagnostics["support_vectors"] = len(sphere.weights)
    elif settings.method == "log-ratio":
        linear = _log_ratio(process, factors)
        parts = {"linear": linear}
        if np.ptp(factors):
            parts["survival"] = simulate_table(linear.log_odds, process, rng)
    else:
        linear, diagnostics = fit_logit(process, factors, settings.training_rows, rng)
        parts = {"linear": linear, "survival": simulate_table(linear.log_odds, process, rng)}
    model = CountChartModel(
        kind="counts",
        dimension=len(process.rates),
        method=settings.method,
        rates=process.rates.tolist(),
        shape=process.shape,
        **parts,
    )
    return Fit(model, diagnostics)


def read_chart(model: CountChartModel, counts: Floats) -> tuple[float, float]:
    """The chart's statistic for one row of counts, and its p-value."""
    process = model.process
    if model.sphere:
        score = float(model.sphere.remoteness(kernel_coordinates(process, counts[None]))[0])
        statistic = model.sphere.kernel_distance(score)
    elif model.linear:
        score = statistic = float(model.linear.log_odds(counts))
    else:
        score = statistic = float(process.standardised(counts).max())
    if model.survival:
        return statistic, model.survival.p_value(score)
    tail = count_tail(float(counts.sum()), process.total_rate, process.shape)
    return statistic, max(float(tail), SMALLEST_P)


def shewhart_limits(process: Frailty, statistics: Floats) -> Floats:
    """For each statistic k, the largest count of each series that is below mean + kσ."""
    # The allowance is for rounding: k itself usually comes from a whole count.
    limits: Floats = np.ceil(process.means + statistics[:, None] * process.deviations - 1e-6) - 1
    return limits


def shewhart_p_values(process: Frailty, statistics: Floats) -> Floats:
    """The exact chance that some series is at least k standard deviations above its mean."""
    limits = shewhart_limits(process, statistics)
    return np.where(limits.min(axis=1) < 0, 1.0, process.any_above(np.maximum(limits, 0)))


def _shewhart_table(process: Frailty) -> Survival:
    knots = _shewhart_knots(process)
    return Survival.of(knots, shewhart_p_values(process, knots))


def _shewhart_knots(process: Frailty) -> Floats:
    """The values that the statistic can take, down to p = 1e-10; a selection if they are many."""
    room = min(max(6000 // len(process.rates), 100), 400)
    ends = np.array([count_limit(1e-10, rate, process.shape) + 2 for rate in process.rates])
    span = np.array([process.standardised(counts).max() for counts in (0 * ends, ends)])
    starts = shewhart_limits(process, span)[0] + 1
    if (ends - starts).sum() <= room:
        steps = np.arange((ends - starts).max() + 1)[:, None]
        return np.unique(process.standardised(np.minimum(starts + steps, ends)))
    wanted = np.sinh(np.linspace(np.arcsinh(span[0]), np.arcsinh(span[1]), room))
    return np.unique(process.standardised(shewhart_limits(process, wanted) + 1).min(axis=1))


def _svdd(process: Frailty, history: Floats, outside: float) -> Sphere:
    rows = history[np.unique(np.linspace(0, len(history) - 1, _SVDD_ROWS).astype(np.int64))]
    points = kernel_coordinates(process, rows).round(6)
    kernel = gaussian_kernel(points)
    weights = svdd_weights(kernel, outside)
    vectors, which = np.unique(points[weights > 0], axis=0, return_inverse=True)
    merged = np.bincount(which, weights[weights > 0])
    return Sphere(
        vectors.tolist(), np.minimum(merged, 1.0).tolist(), float(weights @ kernel @ weights)
    )


def _log_ratio(process: Frailty, factors: Floats) -> Linear:
    growth = math.log1p(float(process.rates @ factors)) - math.log1p(process.total_rate)
    return Linear(-process.shape * growth, (np.log(factors) - growth).tolist())


def fit_logit(
    process: Frailty, factors: Floats, size: int, rng: np.random.Generator
) -> tuple[Linear, dict[str, Any]]:
    """Slopes cannot be negative: noise in the training rows must not let a rise look safe."""
    rows = np.vstack([process.sample(rng, size), process.shifted(factors).sample(rng, size)])
    labels = np.repeat([0.0, 1.0], size)
    plain = rising_logistic(rows, labels)
    full = rising_logistic(np.column_stack([rows, pair_products(rows)]), labels)
    if full.aic < plain.aic:
        linear = Linear(full.intercept, full.slopes[:-1].tolist(), float(full.slopes[-1]))
    else:
        linear = Linear(plain.intercept, plain.slopes.tolist())
    diagnostics = {
        "aic_without_interaction": plain.aic,
        "aic_with_interaction": full.aic,
        "interaction_kept": full.aic < plain.aic,
        "series_without_weight": np.flatnonzero(linear.weights == 0).tolist(),
    }
    return linear, diagnostics


def simulate_table(
    score: Callable[[Floats], Floats], process: Frailty, rng: np.random.Generator
) -> Survival:
    """The in-control distribution of any score of rows of counts."""
    chunks = min(_DRAWS, _MAX_DRAWN_COUNTS // len(process.rates)) // _CHUNK
    scores = np.concatenate([score(process.sample(rng, _CHUNK)) for _ in range(chunks)])
    # Rounded, so that equal counts tie whatever the order of the arithmetic.
    return Survival.predictive(scores.round(10), tail_size=50, knots=120)
