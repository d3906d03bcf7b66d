"""Array types, and the decorator that every compiled function uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use and cache the machine code.

    There is no `fastmath`: a restarted worker must give the same bits. Numba notices edits to a
    function's own file only, so clear `__pycache__` after editing a function that others call.
    """
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
