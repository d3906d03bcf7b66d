"""What the parts of a stored model have in common."""

from typing import Annotated, Any

import msgspec
import numpy as np

# The bounds also keep out NaN and infinity.
Number = Annotated[float, msgspec.Meta(ge=-1e200, le=1e200)]
Positive = Annotated[float, msgspec.Meta(ge=1e-200, le=1e200)]
Vector = list[Number]
Matrix = list[Vector]


class Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True, dict=True):
    """Plain JSON values, with room to cache them as arrays."""


def require_shape(name: str, values: list[Any], *shape: int) -> None:
    """For `__post_init__`, where msgspec turns a ValueError into a message about the model."""
    if 0 in shape or np.array(values, dtype=object).shape != shape:
        raise ValueError(f"{name} must hold {' × '.join(str(max(n, 1)) for n in shape)} numbers")
