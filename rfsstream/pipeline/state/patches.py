"""The bytes in which a detector's state differs from a snapshot of it.

A patch holds their exclusive or, less its zeros: the length in words of eight bytes (two bytes,
high one first); a bit for each word, set if it is not zero; and for each such word a bit for each
of its bytes, followed by those that are not zero. Lowest bits and bytes come first. A snapshot of
another length counts as all zeros.
"""

import numpy as np
from numpy.typing import NDArray

from rfsstream.stats.arrays import Ints
from rfsstream.stats.compiling import compiled

_Bytes = NDArray[np.uint8]

WORD = 8
_WORDS = np.dtype("<i8")
_LENGTH = 2


def make_patch(snapshot: bytes, state: bytes) -> bytes:
    """For a state of whole words, and under 512 KiB."""
    old = snapshot if len(snapshot) == len(state) else bytes(len(state))
    return _encode(np.frombuffer(old, _WORDS), np.frombuffer(state, _WORDS)).tobytes()


def apply_patch(snapshot: bytes, patch: bytes) -> bytes:
    """Raises `ValueError` if it is no patch."""
    size = WORD * int.from_bytes(patch[:_LENGTH])
    state = bytearray(snapshot if len(snapshot) == size else size)
    if not _apply(np.frombuffer(state, _WORDS), np.frombuffer(patch, np.uint8)):
        raise ValueError("its patch does not fit its length")
    return bytes(state)


# Which bytes differ cannot be predicted, so the inner loops have no branch. An unsigned index saves
# Numba's test for a negative one.


@compiled
def _encode(old: Ints, new: Ints) -> _Bytes:
    at = _LENGTH + (len(new) + 7) // 8
    out = np.empty(at + (WORD + 1) * len(new) + 1, np.uint8)
    out[:at] = 0
    out[0], out[1] = len(new) >> 8, len(new) & 255
    for word in range(len(new)):
        difference = old[word] ^ new[word]
        if difference:
            out[_LENGTH + (word >> 3)] |= 1 << (word & 7)
            head, mask, at = at, 0, at + 1
            for place in range(WORD):
                byte = difference >> 8 * place & 255
                out[np.uintp(at)] = byte
                mask, at = mask | int(byte != 0) << place, at + int(byte != 0)
            out[head] = mask
    return out[:at]


@compiled
def _apply(state: Ints, patch: _Bytes) -> bool:
    at, last = _LENGTH + (len(state) + 7) // 8, len(patch) - 1
    if at > len(patch):
        return False
    for word in range(len(state)):
        if np.int64(patch[_LENGTH + (word >> 3)]) >> (word & 7) & 1:
            mask, difference, at = np.int64(patch[min(at, last)]), np.int64(0), at + 1
            for place in range(WORD):
                differs = mask >> place & 1
                difference |= differs * np.int64(patch[np.uintp(min(at, last))]) << 8 * place
                at += int(differs)
            state[word] ^= difference
    return at == len(patch)
