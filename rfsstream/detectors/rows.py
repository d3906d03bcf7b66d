"""State as fixed-size rows of floats, for compiled kernels.

A new key's row is all zeros. Put what does not depend on the dimension first: the short row of a
key that has seen only empty windows is padded with zeros when its first points arrive.
"""

import numpy as np

from rfsstream.errors import StateError
from rfsstream.stats.arrays import Floats


def stack_rows(states: list[bytes], width: int) -> Floats:
    """The states as a writable matrix of `width` floats a row."""
    size = 8 * width
    joined = bytearray().join([state.ljust(size, b"\0") for state in states])
    if len(joined) != size * len(states):
        raise StateError(f"a key's state is longer than the {size} bytes that its detector keeps")
    return np.frombuffer(joined, dtype=np.float64).reshape(len(states), width)


def unstack_rows(rows: Floats, states: list[bytes]) -> None:
    """Write the rows back over the states."""
    joined, size = rows.tobytes(), 8 * rows.shape[1]
    states[:] = [joined[start : start + size] for start in range(0, len(joined), size)]
