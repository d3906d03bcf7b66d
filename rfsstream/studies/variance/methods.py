"""The methods that the `variance` study compares. Each learns from windows and gives a scorer."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from sklearn.svm import OneClassSVM

from rfsstream.detectors.fitted import FittedDetector, Window
from rfsstream.detectors.registry import build_detector
from rfsstream.stats.arrays import Floats
from rfsstream.studies.variance.hidden_markov import HiddenMarkov

# A score for each window: the lower, the more novel. A detector's are its p-values.
Scorer = Callable[[list[Window]], Floats]


def fit_detector(name: str, history: list[Window], **settings: Any) -> Scorer:
    detector = cast(FittedDetector[Any, Any], build_detector(name, settings))
    digests, dimension = list(map(detector.digest, history)), history[0].values.shape[1]
    model = detector.checked_fit(digests, "points", dimension).model

    def score(windows: list[Window]) -> Floats:
        results = (detector.score(model, window, []) for window in windows)
        return np.array([result.p_value if result else 1.0 for result in results])

    return score


def fit_svm(history: list[Window], gamma: float) -> Scorer:
    """A one-class SVM's mean score over a window's points."""
    svm = OneClassSVM(nu=0.1, gamma=gamma).fit(np.concatenate(_sequences(history)))

    def totals(sequences: list[Floats]) -> Floats:
        starts = np.cumsum([0, *map(len, sequences[:-1])])
        return np.asarray(np.add.reduceat(svm.score_samples(np.concatenate(sequences)), starts))

    return _per_point(totals)


def fit_hmm(
    history: list[Window], states: int, components: int, rng: np.random.Generator
) -> Scorer:
    """A hidden Markov model's mean log likelihood over a window's points."""
    return _per_point(
        HiddenMarkov.fit(_sequences(history), states, components, rng).log_likelihoods
    )


def _per_point(totals: Callable[[list[Floats]], Floats]) -> Scorer:
    def score(windows: list[Window]) -> Floats:
        lengths = np.array([len(window.values) for window in windows])
        scores = np.full(len(windows), np.inf)  # these methods see nothing in an empty window
        scores[lengths > 0] = totals(_sequences(windows)) / lengths[lengths > 0]
        return scores

    return score


def _sequences(windows: list[Window]) -> list[Floats]:
    return [window.values for window in windows if len(window.values)]
