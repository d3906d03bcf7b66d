"""Small symmetric systems for compiled code: in place, and tolerant of redundant features."""

import math

from rfsstream.stats.arrays import Floats
from rfsstream.stats.compiling import compiled

# A feature is redundant when the ones before it leave less than this share of its variance.
_REDUNDANT = 1e-11


@compiled
def cholesky_in_place(matrix: Floats) -> int:
    """Overwrite the lower triangle with its Cholesky factor, and return the rank.

    A constant or redundant feature gets a column of zeros, and the rest are factored without it.
    """
    rank = 0
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        usable = pivot > _REDUNDANT * matrix[j, j]
        rank += usable
        matrix[j, j] = math.sqrt(pivot) if usable else 0.0
        for i in range(j + 1, len(matrix)):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = entry / matrix[j, j] if usable else 0.0
    return rank


@compiled
def whiten_in_place(factor: Floats, vector: Floats) -> float:
    """Solve `factor · z = vector` into `vector`, and return z·z, the squared Mahalanobis length.

    Features that `cholesky_in_place` left out get 0.
    """
    length = 0.0
    for i in range(len(vector)):
        residual = vector[i]
        for k in range(i):
            residual -= factor[i, k] * vector[k]
        vector[i] = residual / factor[i, i] if factor[i, i] > 0 else 0.0
        length += vector[i] * vector[i]
    return length
