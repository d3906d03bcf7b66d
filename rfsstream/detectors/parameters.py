"""Checks on Gaussian parameters that come from settings or from a model file."""

from typing import Annotated

import msgspec
import numpy as np

Coordinate = Annotated[float, msgspec.Meta(ge=-1e100, le=1e100)]

_MAX_DIMENSION = 64
_LARGEST_ENTRY = 1e220
_ROUNDING = 1e-6


def check_covariance(name: str, rows: list[list[float]], dimension: int) -> None:
    """Raise the `ValueError` that msgspec reports, unless this is a covariance matrix."""
    if not 1 <= dimension <= _MAX_DIMENSION:
        raise ValueError(f"the mean must have 1 to {_MAX_DIMENSION} values")
    if len(rows) != dimension or any(len(row) != dimension for row in rows):
        raise ValueError(f"{name} must be {dimension} rows of {dimension} numbers, like the mean")
    matrix = np.array(rows, dtype=np.float64)
    if not (np.abs(matrix) <= _LARGEST_ENTRY).all():
        raise ValueError(f"{name} must hold numbers of at most {_LARGEST_ENTRY:g} in size")
    # On the scale of correlations, so that the features' units do not matter.
    spread = np.sqrt(np.abs(matrix.diagonal()))
    bound = np.outer(spread, spread)
    if (np.abs(matrix) <= bound * (1 + _ROUNDING)).all():
        scaled = matrix / np.where(bound > 0, bound, 1)
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > -_ROUNDING:
            return
    raise ValueError(f"{name} must be symmetric and positive semi-definite")
