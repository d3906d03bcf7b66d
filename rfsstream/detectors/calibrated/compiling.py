"""How the kernel is compiled: in parts, and without Numba's runtime.

Each check's functions are compiled and cached by themselves, and the batch loop calls them by
address. So an edit to one check recompiles that check alone. Nothing allocates, which saves the
reference counts that every slice of an array would cost.

With `NUMBA_DISABLE_JIT=1` all of it runs as plain Python, for a debugger.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from rfsstream.detectors.blocks import Bytes
from rfsstream.stats.compiling import Function, compiled, name_after_sources

Record = Any  # a record's fields are read and written as attributes
Records = NDArray[Any]

NO_FUNCTION = 0  # as an address

_IS_COMPILED = not cast(Any, numba.config).DISABLE_JIT
_INTERPRETED: list[Any] = [None]  # without the JIT, an address is a place in this list


def record(**fields: str) -> np.dtype[Any]:
    """A record type, from NumPy's code for each field: `record(seen="f8", weights="32f4")`."""
    if taken := [name for name in fields if hasattr(np.record, name)]:
        raise TypeError(f"without the JIT, NumPy's own attribute would hide the field {taken[0]!r}")
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def entry_point(function: Function) -> Function:
    """For callers in Python. It is cached, with all that it calls by name."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """For compiled callers only: leaving out the wrapper for Python saves compiling it."""
    dispatcher: Any = compiled(
        function, cache=False, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True
    )
    if _IS_COMPILED:  # Numba would compile it again for each constant that it is called with
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda a, named: resolve([*map(types.unliteral, a)], named)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """For one that returns a record or an array, which without the runtime no call can do."""
    return compiled(function, cache=False, inline="always")


class Signature:
    """The arguments of functions that are called by address, given by example.

    `address_of(function)` compiles one, and `call(address, (a, b))` runs it from compiled code.
    """

    def __init__(self, *examples: Any) -> None:
        self._types = tuple(map(numba.typeof, examples))
        self.call: Callable[[int, tuple[Any, ...]], None] = _caller(self._types)

    def address_of(self, function: Callable[..., None] | None) -> int:
        if function is None:
            return NO_FUNCTION
        if not _IS_COMPILED:
            _INTERPRETED.append(function)
            return len(_INTERPRETED) - 1
        return int(_compile(function, self._types).address)


@cache  # it also keeps the code alive
def _compile(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    name_after_sources(function)
    options: dict[str, Any] = {"cache": True, "error_model": "numpy", "_nrt": False}
    return numba.cfunc(types.void(*arguments), **options)(function)


def _caller(expected: tuple[Any, ...]) -> Any:
    if not _IS_COMPILED:
        return lambda address, arguments: _INTERPRETED[address](*arguments)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), map(context.get_value_type, expected))
        arguments = [builder.extract_value(values[1], n) for n in range(len(expected))]
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)
        return context.get_dummy_value()

    def call(_: Any, address: Any, arguments: Any) -> Any:
        # Nothing else would notice a mismatch, so any other types are a typing error.
        return (types.void(address, arguments), generate) if tuple(arguments) == expected else None

    return intrinsic(call)


def _interpreted_view(data: Bytes, dtype: Any, shape: int | tuple[int, ...]) -> Records:
    return np.frombuffer(data, dtype, int(np.prod(shape))).reshape(shape)


def _compiled_view(_: Any, data: Any, dtype: Any, shape: Any) -> Any:
    """An intrinsic, since without Numba's runtime no function may return a new array."""
    is_flat = isinstance(shape, types.Integer)
    result = types.Array(dtype.dtype, 1 if is_flat else len(shape), "C")

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = context.make_array(data)(context, builder, values[0]).data
        sizes = [values[2]] if is_flat else cgutils.unpack_tuple(builder, values[2])
        width = context.get_abi_sizeof(context.get_data_type(result.dtype))
        strides = [context.get_constant(types.intp, width)]
        for size in reversed(sizes[1:]):
            strides.insert(0, builder.mul(strides[0], size))
        array = context.make_array(result)(context, builder)
        start = builder.bitcast(start, array.data.type)
        context.populate_array(
            array, data=start, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return result(data, dtype, shape), generate


# `view(data, dtype, shape)`: the first bytes as an array. Compiled code checks no bounds.
view: Callable[[Bytes, Any, int | tuple[int, ...]], Records] = (
    cast(Any, intrinsic(_compiled_view)) if _IS_COMPILED else _interpreted_view
)
