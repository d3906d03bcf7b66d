"""Which partition Kafka's Java client gives each of many keys. `partition_for` is for one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rfsstream.pipeline.decoding.columns import lengths
from rfsstream.stats.arrays import Ints
from rfsstream.stats.compiling import compiled

_SEED, _MULTIPLIER, _WORD = 0x9747B28C, 0x5BD1E995, 0xFFFFFFFF


def partitions_for(keys: Sequence[bytes], partitions: int) -> Ints:
    hashes = _murmur2(np.frombuffer(b"".join(keys), np.uint8), lengths(keys))
    return (hashes & 0x7FFFFFFF) % partitions


@compiled
def _murmur2(joined: NDArray[np.uint8], sizes: Ints) -> Ints:
    hashes, start = np.empty(len(sizes), np.int64), 0
    for index, size in enumerate(sizes):
        state, end = _SEED ^ size, start + size
        for first in range(start, end, 4):
            word = np.int64(0)
            for place in range(min(4, end - first)):
                word |= np.int64(joined[first + place]) << 8 * place
            if end - first >= 4:
                word = word * _MULTIPLIER & _WORD
                word = (word ^ word >> 24) * _MULTIPLIER & _WORD
                state = (state * _MULTIPLIER & _WORD) ^ word
            else:
                state = (state ^ word) * _MULTIPLIER & _WORD
        state = (state ^ state >> 13) * _MULTIPLIER & _WORD
        hashes[index], start = state ^ state >> 15, end
    return hashes
