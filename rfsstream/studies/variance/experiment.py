"""Section 6.1 of Luca et al.: a process whose variance rises or falls; and a simulated ward.

A pattern is Binomial(25, 0.8) points in three dimensions. Each of five folds fits to 80 normal
patterns, chooses settings and a limit on 160 normal and 160 changed ones, and tests on as many.
"""

from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from rfsstream.detectors.fitted import Window
from rfsstream.stats.arrays import Floats
from rfsstream.studies.study import Options, Progress, Result, Table
from rfsstream.studies.variance.methods import Scorer, fit_detector, fit_hmm, fit_svm
from rfsstream.studies.variance.ward import ALPHA, simulate_ward

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXPERIMENTS = {"gaussian": "One Gaussian", "mixture": "Two Gaussians"}
_CHANGES = [step / 2 for step in range(-5, 7)]
_QUICK_CHANGES = [-2.0, 0.0, 3.0]
_FOLDS, _TRAINING, _HALF = 5, 80, 160
_PATIENTS, _QUICK_PATIENTS = 200, 40


def run(options: Options, progress: Progress) -> Result:
    rng = np.random.default_rng(options.seed)
    changes, folds = (_QUICK_CHANGES, 1) if options.quick else (_CHANGES, _FOLDS)
    steps, tables = len(_EXPERIMENTS) * folds + 1, {}
    for number, (experiment, title) in enumerate(_EXPERIMENTS.items()):
        normal = _patterns(rng, experiment, 0, _FOLDS * _TRAINING)
        changed = [_patterns(rng, experiment, change, 2 * _HALF) for change in changes]
        results = []
        for fold in range(folds):
            results.append(_fold(rng, experiment, normal, changed))
            progress(number * folds + fold + 1, steps)
        means = {name: np.mean([f1[name] for f1 in results], axis=0) for name in results[0]}
        rows = [
            {"δ": change} | {name: round(float(f1[row]), 2) for name, f1 in means.items()}
            for row, change in enumerate(changes)
        ]
        tables[experiment] = Table(f"{title}: F1 when a covariance of 3I becomes (3 + δ)I", rows)
    ward = simulate_ward(rng, _QUICK_PATIENTS if options.quick else _PATIENTS)
    progress(steps, steps)
    tables["simulated_ward"] = Table(
        f"Simulated ward (no patient data): share of windows that alarm, at alpha {ALPHA}",
        [_ward_row(name, curves) for name, curves in ward.items()],
    )
    return Result(
        title="Janossy densities against a one-class SVM and a hidden Markov model",
        tables=tables,
        notes=[
            "An F1 of 0.67 means that a method is blind: alarming on every pattern scores that.",
            "The ward is simulated from the model that janossy assumes, which favours it. It shows "
            "how the methods respond to a falling observation rate, and nothing about patients.",
        ],
        details={"simulated_ward": ward},
        draw=partial(_draw, tables, ward),
    )


def _patterns(rng: np.random.Generator, experiment: str, change: float, size: int) -> list[Window]:
    counts = rng.binomial(25, 0.8, size)
    noise = rng.normal(size=(counts.sum(), 3))
    second = (rng.random((len(noise), 1)) < 0.5) & (experiment == "mixture")
    points = np.where(second, 3 + noise, np.sqrt(3 + change) * noise)
    return [Window("points", pattern) for pattern in np.split(points, counts.cumsum()[:-1])]


def _candidates(
    rng: np.random.Generator, experiment: str, history: list[Window]
) -> dict[str, list[Scorer]]:
    """Each method, fitted with each of the settings that validation chooses among."""
    density = "gaussian" if experiment == "gaussian" else "kernel"
    janossy = partial(fit_detector, "janossy", history, density=density, lengths="binomial")
    return {
        "janossy": [janossy(trials=25)],
        "janossy, region 0.5": [janossy(trials=25, region=0.5)],
        "exceedance": [fit_detector("exceedance", history, density=density)],
        "one-class SVM": [fit_svm(history, gamma) for gamma in (0.001, 0.03, 0.3)],
        "HMM": [fit_hmm(history, *size, rng) for size in product((3, 6, 9), (1, 2))],
    }


def _fold(
    rng: np.random.Generator, experiment: str, normal: list[Window], changed: list[list[Window]]
) -> dict[str, Floats]:
    """Each method's F1 on the test patterns, for each change."""
    shuffled = [normal[index] for index in rng.permutation(len(normal))]
    order = rng.permutation(2 * _HALF)
    scored = shuffled[_TRAINING:] + [patterns[index] for patterns in changed for index in order]
    f1 = {}
    for name, scorers in _candidates(rng, experiment, shuffled[:_TRAINING]).items():
        # Candidates × (normal, then each change) × (validation, test) × patterns.
        scores = np.array([scorer(scored).reshape(-1, 2, _HALF) for scorer in scorers])
        f1[name] = np.array(
            [_tested_f1(scores[:, 0], scores[:, row]) for row in range(1, scores.shape[1])]
        )
    return f1


def _tested_f1(normal: Floats, changed: Floats) -> float:
    """Choose the candidate and limit that do best in validation, and test them."""
    limits = changed[:, 0]
    validated = np.array(list(map(_f1, normal[:, 0], changed[:, 0], limits)))
    best, limit = np.unravel_index(validated.argmax(), validated.shape)
    return float(_f1(normal[best, 1], changed[best, 1], limits[best, [limit]])[0])


def _f1(normal: Floats, changed: Floats, limits: Floats) -> Floats:
    found, false = ((scores <= limits[:, None]).sum(axis=1) for scores in (changed, normal))
    return np.asarray(2 * found / (found + false + len(changed)))


def _ward_row(name: str, curves: dict[str, Any]) -> dict[str, Any]:
    first_day = curves["days"] < 1
    return {
        "method": name,
        "stable, day 1": round(float(curves["false_alarms"][first_day].mean()), 3),
        "stable, later": round(float(curves["false_alarms"][~first_day].mean()), 3),
        "deteriorating": round(float(curves["found"].mean()), 3),
    }


def _draw(tables: dict[str, Table], ward: dict[str, dict[str, Any]], figure: "Figure") -> None:
    figure.set_size_inches(12, 8)
    top, bottom = figure.subplots(2, 2)
    for axes, (experiment, title) in zip(top, _EXPERIMENTS.items(), strict=True):
        rows = tables[experiment].rows
        for name in list(rows[0])[1:]:
            axes.plot([row["δ"] for row in rows], [row[name] for row in rows], ".-", label=name)
        axes.axhline(2 / 3, color="black", linestyle=":", label="always alarming")
        axes.set(title=title, xlabel="δ: the covariance 3I becomes (3 + δ)I", ylabel="F1")
    top[0].legend(fontsize="small")
    patients = {"false_alarms": "stable", "found": "deteriorating"}
    for axes, (curve, state) in zip(bottom, patients.items(), strict=True):
        for (name, curves), colour in zip(ward.items(), ("C0", "C5", "C3", "C4"), strict=True):
            axes.plot(curves["days"], curves[curve], color=colour, label=name)
        axes.axhline(ALPHA, color="black", linestyle=":", label="alpha")
        axes.set(title=f"Simulated ward: {state} patients", xlabel="days since surgery")
        axes.set(ylabel="share of windows that alarm", ylim=(0, None))
    bottom[0].legend(fontsize="small")
