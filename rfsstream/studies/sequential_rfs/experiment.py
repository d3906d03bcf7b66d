"""The experiments of Bourazas, Papaioannou and Kolios, run on the product's own detectors.

In control, a pattern is Poisson(10) standard normal points in the plane. At each step of a
sequence, one pattern of each scenario is scored without being learned, and then the in-control one.
"""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from rfsstream.detectors.contract import EXPECTED, Batch, Context, Findings
from rfsstream.detectors.registry import build_detector
from rfsstream.stats.arrays import Floats, Ints
from rfsstream.studies.sequential_rfs.figure import draw
from rfsstream.studies.study import Options, Progress, Result, Table

ALPHA = 0.01
STEPS = 30
DISCOUNTS = (0.8, 0.9, 1.0)

# The rate, and the shift of both coordinates.
SCENARIOS = {
    "mean +1": (10, 1),
    "rate 20": (20, 0),
    "rate 2": (2, 0),
    "rate 15, mean +1": (15, 1),
    "rate 5, mean +1": (5, 1),
}
_IN_CONTROL = (10, 0)
_RATES, _SHIFTS = np.array([*SCENARIOS.values(), _IN_CONTROL]).T
_KNOWN = {"rate": 10, "mean": [0, 0], "covariance": [[1, 0], [0, 1]]}

_SEQUENCES, _QUICK_SEQUENCES, _SEQUENCES_AT_ONCE = 10_000, 1000, 100
_TABLED_STEPS = (2, 5, 30)


class Variant(NamedTuple):
    predictive: str
    prior: str
    discount: float


_VARIANTS = [
    Variant(*values)
    for values in product(("exact", "printed"), ("jeffreys", "informative"), DISCOUNTS)
]


def run(options: Options, progress: Progress) -> Result:
    rng = np.random.default_rng(options.seed)
    sequences = _QUICK_SEQUENCES if options.quick else _SEQUENCES
    tracking, example = _track_a_changing_rate(rng), _one_anomaly(rng)
    ranking = _performance(_ranking_alarm_rates(rng, sequences))
    curves = [
        variant._asdict() | {"t": np.arange(2, STEPS + 1)} | _performance(rates[1:])
        for variant, rates in zip(_VARIANTS, _alarm_rates(rng, sequences, progress), strict=True)
    ]
    return Result(
        title=f"Predictive checks against the ranking function: {sequences:,} sequences",
        tables={
            "f1": Table(f"F1 in each scenario, at alpha {ALPHA}", _f1_rows(curves, ranking)),
            "overtaking": Table(
                "The first step at which F1 exceeds the ranking function's (Jeffreys' prior)",
                [
                    _overtaking_row(curve, ranking)
                    for curve in curves
                    if curve["prior"] == "jeffreys"
                ],
            ),
        },
        notes=[
            "The ranking function is given the true parameters, so its figures hold at every step.",
            "The printed form is the paper's. It leaves out most of the uncertainty of the learned "
            "mean, so its higher F1 in the first steps comes with more false alarms than alpha.",
        ],
        details={"tracking": tracking, "example": example, "curves": curves, "ranking": ranking},
        draw=partial(draw, tracking, example, curves, ranking),
    )


def _batch(points: Floats, counts: Ints, key_index: Any = 0, learn: Any = True) -> Batch:
    points.flags.writeable = False
    return Batch(
        kind="points",
        values=points,
        offsets=np.concatenate([[0], np.cumsum(counts)]),
        key_index=np.full(counts.shape, key_index, dtype=np.int64).ravel(),
        learn=np.full(counts.shape, learn, dtype=np.bool_).ravel(),
        local_time=np.full(counts.size, np.nan),
        exposure=np.ones(counts.size),
    )


def _simulate(rng: np.random.Generator, sequences: int, steps: int) -> Batch:
    """Windows in the order sequences × steps × (the scenarios, then in control)."""
    counts = rng.poisson(_RATES, (sequences, steps, len(_RATES)))
    shifts = np.repeat(np.broadcast_to(_SHIFTS, counts.shape), counts.ravel())
    points = rng.normal(size=(len(shifts), 2)) + shifts[:, None]
    is_in_control = np.arange(len(_RATES)) == len(SCENARIOS)
    return _batch(points, counts, np.arange(sequences)[:, None, None], is_in_control)


def _observe(name: str, settings: dict[str, Any], batch: Batch, alpha: float = ALPHA) -> Findings:
    detector = build_detector(name, settings, Context(alpha=alpha))
    return detector.observe(batch, [b""] * (batch.key_index[-1] + 1))


def _alarm_rates(rng: np.random.Generator, sequences: int, progress: Progress) -> Floats:
    """Variants × steps × (the scenarios, then in control). All variants see the same patterns."""
    alarms = np.zeros((len(_VARIANTS), STEPS, len(_RATES)))
    for done in range(0, sequences, _SEQUENCES_AT_ONCE):
        batch = _simulate(rng, _SEQUENCES_AT_ONCE, STEPS)
        for total, variant in zip(alarms, _VARIANTS, strict=True):
            p_values = _observe("predictive-check", variant._asdict(), batch).p_value
            total += (p_values < ALPHA).reshape(-1, *total.shape).sum(axis=0)
        progress(done + _SEQUENCES_AT_ONCE, sequences)
    return alarms / sequences


def _ranking_alarm_rates(rng: np.random.Generator, sequences: int) -> Floats:
    p_values = _observe("ranking", _KNOWN, _simulate(rng, sequences, 1)).p_value
    rates: Floats = (p_values < ALPHA).reshape(sequences, -1).mean(axis=0)
    return rates


def _performance(alarm_rates: Floats) -> dict[str, Any]:
    found, false = alarm_rates[..., :-1], alarm_rates[..., -1:]
    f1 = 2 * found / (2 * found + false + (1 - found))
    return {"false_alarms": false[..., 0], "f1": dict(zip(SCENARIOS, f1.T, strict=True))}


def _f1_rows(curves: list[dict[str, Any]], ranking: dict[str, Any]) -> list[dict[str, Any]]:
    def figures(performance: dict[str, Any], at: Any) -> dict[str, float]:
        f1 = {name: round(float(values[at]), 3) for name, values in performance["f1"].items()}
        return {"false alarms": round(float(performance["false_alarms"][at]), 4), **f1}

    rows = [
        {
            "form": curve["predictive"],
            "prior": curve["prior"],
            "discount": curve["discount"],
            "t": t,
        }
        | figures(curve, t - 2)
        for curve, t in product(curves, _TABLED_STEPS)
    ]
    known = {"form": "ranking", "prior": None, "discount": None, "t": None}
    return [*rows, known | figures(ranking, ())]


def _overtaking_row(curve: dict[str, Any], ranking: dict[str, Any]) -> dict[str, Any]:
    first = {
        name: next(iter(curve["t"][f1 > ranking["f1"][name]].tolist()), None)
        for name, f1 in curve["f1"].items()
    }
    return {"form": curve["predictive"], "discount": curve["discount"], **first}


def _track_a_changing_rate(rng: np.random.Generator) -> dict[str, Any]:
    """The paper's figure 1."""
    rate = np.interp(np.arange(1, 101), [50, 80, 100], [10, 12, 5])
    counts = rng.poisson(rate)
    # The posterior mean after a window is the count expected of the next, so one more is added.
    # The figure learns from every window, so alpha is too small for any to alarm.
    batch = _batch(rng.normal(size=(counts.sum(), 2)), np.append(counts, 0))
    means = {}
    for discount in DISCOUNTS:
        findings = _observe("predictive-check", {"discount": discount}, batch, alpha=1e-100)
        means[f"{discount:g}"] = findings.checks[1:, 0, EXPECTED]
    return {"rate": rate, "counts": counts, "posterior_mean_by_discount": means}


def _one_anomaly(rng: np.random.Generator) -> dict[str, Any]:
    """The paper's figure 2. The sixth pattern has the count and mean that the paper reports."""
    sixth = rng.normal(size=(16, 2))
    patterns = [rng.normal(size=(n, 2)) for n in rng.poisson(10, 5)]
    patterns.append(sixth - sixth.mean(axis=0) + [0.97, 0.5])
    batch = _batch(np.concatenate(patterns), np.array([len(points) for points in patterns]))
    findings = _observe("predictive-check", {"discount": 1}, batch)
    return {
        "patterns": patterns,
        "statistic": findings.statistic,
        "alarm": findings.p_value < ALPHA,
        "limit": chi2.isf(ALPHA, 4),
    }
