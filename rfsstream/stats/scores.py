"""Standardised points, and their scores -log f(x) under Gaussian, mixture and kernel densities."""

import numpy as np

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled

_FARTHEST = 1e9  # standard deviations: every p-value is 0 long before, and squares stay finite


@compiled
def whiten(
    points: Floats, centre: Floats, weights: Floats, whitening: Floats
) -> tuple[Floats, Floats]:
    """The deviations (x - centre) · weights, and their product with the matrix `whitening`."""
    deviations = np.zeros((len(points), len(centre)))
    white = np.zeros((len(points), whitening.shape[1]))
    for i, point in enumerate(points):
        for row in range(len(centre)):
            if weights[row]:
                deviation = (point[row] - centre[row]) * weights[row]
                deviations[i, row] = min(max(deviation, -_FARTHEST), _FARTHEST)
                for column in range(whitening.shape[1]):
                    white[i, column] += deviations[i, row] * whitening[row, column]
    return deviations, white


@compiled
def mean_chi_square(points: Floats) -> float:
    """k |mean|² of k > 0 standardised points: in control, χ² with d degrees of freedom."""
    return float((points.sum(axis=0) ** 2).sum() / len(points))


@compiled
def gaussian_scores(points: Floats) -> Floats:
    scores: Floats = ((points**2).sum(axis=1) + points.shape[1] * np.log(2 * np.pi)) / 2
    return scores


@compiled
def mixture_scores(points: Floats, means: Floats, factors: Floats, log_peaks: Floats) -> Floats:
    """-log Σⱼ exp(log_peaks[j] - |(x - means[j]) factors[j]|²/2), for each point x."""
    scores, logs = np.empty(len(points)), np.empty(len(means))
    for i, point in enumerate(points):
        for j in range(len(means)):
            logs[j] = log_peaks[j]
            for column in range(len(point)):
                distance = 0.0
                for row in range(len(point)):
                    distance += (point[row] - means[j, row]) * factors[j, row, column]
                logs[j] -= distance**2 / 2
        scores[i] = -_log_sum_exp(logs)
    return scores


@compiled
def kernel_scores(points: Floats, centres: Floats, bandwidth: float) -> Floats:
    """-log of the mean of round Gaussian kernels, for each point."""
    scores, logs = np.empty(len(points)), np.empty(len(centres))
    log_scale = np.log(len(centres)) + points.shape[1] * np.log(np.sqrt(2 * np.pi) * bandwidth)
    for i, point in enumerate(points):
        for j in range(len(centres)):
            square = 0.0
            for column in range(len(point)):
                square += (point[column] - centres[j, column]) ** 2
            logs[j] = -square / (2 * bandwidth**2)
        scores[i] = log_scale - _log_sum_exp(logs)
    return scores


@compiled
def _log_sum_exp(logs: Floats) -> float:
    largest, total = logs.max(), 0.0
    for value in logs:
        total += np.exp(value - largest)
    return float(largest + np.log(total))
