"""A hidden Markov model with Gaussian-mixture states, as a baseline for the `variance` study.

The study scores thousands of short sequences under dozens of models, so all sequences go through
each step of the recursions together.
"""

from dataclasses import dataclass

import numpy as np

from rfsstream.stats.arrays import Bools, Floats

_ITERATIONS = 20
_RIDGE = 1e-2  # of each feature's variance, so that no component collapses on to a point
_TINY = 1e-300


@dataclass(frozen=True)
class HiddenMarkov:
    start: Floats  # states
    transitions: Floats  # states × states
    weights: Floats  # states × components
    means: Floats  # states × components × features
    variances: Floats  # the same: covariances are diagonal

    @classmethod
    def fit(
        cls, sequences: list[Floats], states: int, components: int, rng: np.random.Generator
    ) -> "HiddenMarkov":
        """Baum–Welch, from means at random points. No sequence may be empty."""
        points, present = _stack(sequences)
        means = rng.choice(points, (states, components), replace=False)
        model = cls(
            start=np.full(states, 1 / states),
            transitions=np.full((states, states), 1 / states),
            weights=np.full((states, components), 1 / components),
            means=means,
            variances=np.broadcast_to(points.var(axis=0), means.shape),
        )
        for _ in range(_ITERATIONS):
            model = model._improved(points, present)
        return model

    def log_likelihoods(self, sequences: list[Floats]) -> Floats:
        points, present = _stack(sequences)
        _, _, scales = self._forward(self._densities(points), present)
        return np.asarray(np.log(scales).sum(axis=1))

    def _densities(self, points: Floats) -> Floats:
        """Points × states × components, weighted."""
        precisions = 1 / self.variances
        logs = (
            np.tensordot(points, self.means * precisions, (1, 2))
            - np.tensordot(points**2, precisions / 2, (1, 2))
            - (self.means**2 * precisions + np.log(2 * np.pi * self.variances)).sum(axis=2) / 2
        )
        return np.asarray(self.weights * np.exp(logs) + _TINY)

    def _forward(self, densities: Floats, present: Bools) -> tuple[Floats, Floats, Floats]:
        """Emissions (1 past a sequence's end), filtered states, and each step's likelihood."""
        emissions = np.ones((*present.shape, len(self.start)))
        emissions[present] = densities.sum(axis=2)
        filtered, scales, prior = np.empty_like(emissions), np.empty(present.shape), self.start
        for step in range(present.shape[1]):
            joint = prior * emissions[:, step]
            scales[:, step] = joint.sum(axis=1)
            filtered[:, step] = joint / scales[:, step, None]
            prior = filtered[:, step] @ self.transitions
        return emissions, filtered, scales

    def _improved(self, points: Floats, present: Bools) -> "HiddenMarkov":
        densities = self._densities(points)
        emissions, filtered, scales = self._forward(densities, present)
        backward, moves = np.ones_like(filtered), np.zeros_like(self.transitions)
        for step in range(present.shape[1] - 1, 0, -1):
            ahead = emissions[:, step] * backward[:, step] / scales[:, step, None]
            backward[:, step - 1] = ahead @ self.transitions.T
            moves += filtered[present[:, step], step - 1].T @ ahead[present[:, step]]
        smoothed = filtered * backward
        shares = smoothed[present][:, :, None] * _normalised(densities) + _TINY
        totals = shares.sum(axis=0)
        means = np.tensordot(shares, points, (0, 0)) / totals[:, :, None]
        squares = np.tensordot(shares, points**2, (0, 0)) / totals[:, :, None]
        return HiddenMarkov(
            start=_normalised(smoothed[:, 0].sum(axis=0)),
            transitions=_normalised(moves * self.transitions + _TINY),
            weights=_normalised(totals),
            means=means,
            variances=squares - means**2 + _RIDGE * points.var(axis=0),
        )


def _stack(sequences: list[Floats]) -> tuple[Floats, Bools]:
    """All points, and which steps each sequence has."""
    lengths = np.array([len(sequence) for sequence in sequences])
    return np.concatenate(sequences), np.arange(lengths.max()) < lengths[:, None]


def _normalised(values: Floats) -> Floats:
    return np.asarray(values / values.sum(axis=-1, keepdims=True))
