"""The kernel is compiled without Numba's runtime.

It allocates nothing, so it can do without the reference counts that every slice of an array would
cost. Only the entry point is cached, with all that it calls.
"""

from rfsstream.stats.compiling import Function, compiled


def entry(function: Function) -> Function:
    return compiled(function, _nrt=False, no_cfunc_wrapper=True)


def inner(function: Function) -> Function:
    """For compiled callers only: leaving out the wrapper for Python saves compiling it."""
    return compiled(
        function, cache=False, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True
    )
