"""A simulated ward, in place of the patient data of section 6.2, which is not public.

Vital signs are taken often after surgery and then ever less. A deteriorating patient's signs
drift, and are taken twice as often. Every figure here is made up: none comes from a patient.
"""

from typing import Any

import numpy as np

from rfsstream.detectors.fitted import Window
from rfsstream.stats.arrays import Floats
from rfsstream.studies.variance.methods import fit_detector, fit_hmm, fit_svm

ALPHA = 0.05
_DAYS = np.arange(48) * 5 / 24  # ten days, in windows of five hours
_RATES = np.exp(0.3 + (1.5 / (1.2 + _DAYS)) ** 2)  # from 6.4 observations a window down to 1.4

# Heart rate, systolic pressure and respiratory rate are log-normal.
_MEDIANS = np.array([80.0, 125.0, 16.0])
_LOG_DEVIATIONS = np.array([0.15, 0.13, 0.17])
_CORRELATION = np.array([[1, 0.2, 0.4], [0.2, 1, 0.1], [0.4, 0.1, 1]])
_DRIFT = np.array([1.0, -1.0, 1.0])  # in deviations


def simulate_ward(rng: np.random.Generator, patients: int) -> dict[str, dict[str, Any]]:
    """Each method's alarm rate at each time of a stay, on stable and on drifting patients."""
    history, held_out, stable = (_stays(rng, patients) for _ in range(3))
    drifting = _stays(rng, patients, deteriorating=True)
    detectors = {
        "janossy, falling rate": fit_detector("janossy", history, box_cox=True, lengths="decaying"),
        "janossy, constant rate": fit_detector("janossy", history, box_cox=True, lengths="poisson"),
    }
    methods = {name: (scorer, ALPHA) for name, scorer in detectors.items()}
    for name, scorer in (
        ("one-class SVM", fit_svm(history[::5], gamma=0.01)),
        ("HMM", fit_hmm(history, 3, 2, rng)),
    ):
        methods[name] = scorer, float(np.quantile(scorer(held_out), ALPHA, method="lower"))
    return {
        name: {
            "days": _DAYS,
            "false_alarms": _by_time(scorer(stable) < limit),
            "found": _by_time(scorer(drifting) < limit),
        }
        for name, (scorer, limit) in methods.items()
    }


def _stays(rng: np.random.Generator, patients: int, *, deteriorating: bool = False) -> list[Window]:
    counts = rng.poisson(_RATES * (1 + deteriorating), (patients, len(_DAYS))).ravel()
    signs = rng.multivariate_normal(_DRIFT * deteriorating, _CORRELATION, counts.sum())
    patterns = np.split(_MEDIANS * np.exp(_LOG_DEVIATIONS * signs), counts.cumsum()[:-1])
    times = np.tile(_DAYS * 86_400, patients).tolist()
    return [Window("points", points, time) for points, time in zip(patterns, times, strict=True)]


def _by_time(alarms: Any) -> Floats:
    return np.asarray(alarms.reshape(-1, len(_DAYS)).mean(axis=0))
