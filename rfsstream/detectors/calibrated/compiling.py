"""How the kernel is compiled: as by `stats.arrays.compiled`, but without Numba's runtime.

The kernel allocates nothing, so it can do without the reference counts that every slice of an
array would cost. Only the entry point is cached, with all that it calls; so after editing any file
of this package, or what it uses from `stats`, clear this package's `__pycache__`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, **options: Any) -> _Function:
    options |= {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**options)(function))


def entry(function: _Function) -> _Function:
    return _compile(function, cache=True, nogil=True)


def inner(function: _Function) -> _Function:
    """For compiled callers only: leaving out the wrapper for Python saves compiling it."""
    return _compile(function, no_cpython_wrapper=True)
