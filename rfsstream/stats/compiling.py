"""Compiling functions with Numba, and caching the machine code."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_STATS = Path(__file__).parent
_PACKAGE = _STATS.parent


def compiled(function: Function, cache: bool = True, **options: Any) -> Function:
    """Compile on first use. There is no `fastmath`: a restarted worker must give the same bits."""
    if cache:
        # Numba watches only the function's own file, so after an upgrade it would load old copies
        # of what the function calls. It files code by name, and so the name stands for those too.
        function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    compiler = numba.njit(cache=cache, nogil=True, error_model="numpy", **options)
    return cast(Function, compiler(function))


@cache
def _checksum(folder: Path) -> int:
    """Of the source that compiled code may use: `stats`, its folder, and those around that."""
    around = [outer for outer in folder.parents if _PACKAGE in outer.parents]
    sources = [path for each in (_STATS, folder, *around) for path in sorted(each.glob("*.py"))]
    return zlib.crc32(b"".join(map(Path.read_bytes, sources)))
