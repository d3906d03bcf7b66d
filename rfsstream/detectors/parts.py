"""Building blocks for stored models and for settings, which are both users' input."""

from typing import Annotated, Any

import msgspec
import numpy as np

# The bounds also keep out NaN and infinity.
Number = Annotated[float, msgspec.Meta(ge=-1e200, le=1e200)]
Positive = Annotated[float, msgspec.Meta(ge=1e-200, le=1e200)]
Coordinate = Annotated[float, msgspec.Meta(ge=-1e100, le=1e100)]
Vector = list[Number]
Matrix = list[Vector]

_MAX_DIMENSION = 64
_LARGEST_COVARIANCE = 1e220
_ROUNDING = 1e-6


class Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True, dict=True):
    """Plain JSON values, with room to cache them as arrays."""


def require_shape(name: str, values: list[Any], *shape: int) -> None:
    """For `__post_init__`, where msgspec turns a ValueError into a message about the model."""
    if 0 in shape or np.array(values, dtype=object).shape != shape:
        raise ValueError(f"{name} must hold {' × '.join(str(max(n, 1)) for n in shape)} numbers")


def require_covariance(name: str, rows: list[list[float]], dimension: int) -> None:
    """Raise the `ValueError` that msgspec reports, unless this is a covariance matrix."""
    if not 1 <= dimension <= _MAX_DIMENSION:
        raise ValueError(f"the mean must have 1 to {_MAX_DIMENSION} values")
    if len(rows) != dimension or any(len(row) != dimension for row in rows):
        raise ValueError(f"{name} must be {dimension} rows of {dimension} numbers, like the mean")
    matrix = np.array(rows, dtype=np.float64)
    if not (np.abs(matrix) <= _LARGEST_COVARIANCE).all():
        raise ValueError(f"{name} must hold numbers of at most {_LARGEST_COVARIANCE:g} in size")
    # On the scale of correlations, so that the features' units do not matter.
    spread = np.sqrt(np.abs(matrix.diagonal()))
    bound = np.outer(spread, spread)
    if (np.abs(matrix) <= bound * (1 + _ROUNDING)).all():
        scaled = matrix / np.where(bound > 0, bound, 1)
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > -_ROUNDING:
            return
    raise ValueError(f"{name} must be symmetric and positive semi-definite")
