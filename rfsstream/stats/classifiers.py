"""Two small classifiers, written out so that a worker can fit them without scikit-learn."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled

_RIDGE = 1e-3  # keeps the coefficients finite when the classes do not overlap


def gaussian_kernel(points: Floats) -> Floats:
    """K(x, y) = exp(−|x − y|²) for every pair of rows."""
    kernel: Floats = np.exp(-np.square(points[:, None] - points).sum(axis=2))
    return kernel


@compiled
def log_kernel_sums(points: Floats, vectors: Floats, weights: Floats) -> Floats:
    """log Σ weightᵢ K(point, vectorᵢ) for each point, without underflow however far away it is."""
    sums, distances = np.empty(len(points)), np.empty(len(vectors))
    for row in range(len(points)):
        distances[:] = 0.0
        for axis in range(points.shape[1]):
            for i in range(len(vectors)):
                distances[i] += (points[row, axis] - vectors[i, axis]) ** 2
        nearest, total = distances.min(), 0.0
        for i in range(len(vectors)):
            total += weights[i] * np.exp(nearest - distances[i])
        sums[row] = np.log(total) - nearest
    return sums


def svdd_weights(kernel: Floats, outside: float) -> Floats:
    """Support vector data description, for a kernel matrix with a constant diagonal.

    Minimises αᵀKα, with Σα = 1 and 0 ≤ α ≤ 1 / (outside × n), by moving weight between the two
    points that most violate the optimum's conditions. At most the share `outside` of the points
    end outside the sphere.
    """
    size = len(kernel)
    ceiling, weights = 1 / (outside * size), np.full(size, 1 / size)
    gradient = kernel @ weights
    for _ in range(40 * size):
        gains = int(np.where(weights < ceiling, gradient, np.inf).argmin())
        loses = int(np.where(weights > 0, gradient, -np.inf).argmax())
        gap = gradient[loses] - gradient[gains]
        if gap < 1e-6:
            break
        curvature = max(2 * (kernel[gains, gains] - kernel[gains, loses]), 1e-12)
        step = min(gap / curvature, weights[loses], ceiling - weights[gains])
        weights[gains] = min(weights[gains] + step, ceiling)
        weights[loses] -= step
        gradient += step * (kernel[gains] - kernel[loses])
    return weights


class Logistic(NamedTuple):
    intercept: float
    slopes: Floats
    aic: float


def rising_logistic(features: Floats, labels: Floats) -> Logistic:
    """Logistic regression by maximum likelihood, with no slope below zero."""
    from scipy.optimize import minimize  # slow to import, and a worker with a model never fits

    centre, scale = features.mean(axis=0), features.std(axis=0)
    scale[scale == 0] = 1.0
    design = np.column_stack([np.ones(len(labels)), (features - centre) / scale])

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        odds = design @ coefficients
        value = np.logaddexp(0, odds).sum() - labels @ odds
        gradient = (expit(odds) - labels) @ design + 2 * _RIDGE * coefficients
        return value + _RIDGE * coefficients @ coefficients, gradient

    bounds = [(None, None), *[(0.0, None)] * len(centre)]
    best = minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds, method="L-BFGS-B")
    slopes = best.x[1:] / scale
    return Logistic(float(best.x[0] - slopes @ centre), slopes, float(2 * (best.fun + len(bounds))))
