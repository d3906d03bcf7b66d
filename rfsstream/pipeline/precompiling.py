"""Compiling a detector's kernels before the first real event needs them."""

from collections.abc import Callable
from datetime import UTC
from typing import Any

import numpy as np
from numba.core import event

from rfsstream.detectors.contract import Batch, Detector
from rfsstream.pipeline.decoding.bulk import decode_batch
from rfsstream.pipeline.limits import MAX_DIMENSIONS


class _FirstCompilation(event.Listener):
    def __init__(self, tell: Callable[[str], object]) -> None:
        self._tell: Callable[[str], object] | None = tell

    def on_start(self, _: object) -> None:
        if self._tell:
            self._tell("compiling the detector for this machine, once; this can take a minute")
        self._tell = None

    def on_end(self, _: object) -> None:
        pass


def announce_compiling(tell: Callable[[str], object]) -> None:
    """Explain the wait, if a kernel turns out not to be in Numba's cache."""
    event.register("numba:compile", _FirstCompilation(tell))


def compile_kernels(detector: Detector[Any]) -> None:
    """Decode and score made-up windows. With Numba's cache filled, this only loads the code."""
    decode_batch([b'{"points": [1]}'], [None], UTC, frames=False)
    for kind in detector.kinds:
        dimensions = range(2, MAX_DIMENSIONS + 1)
        dimension = next((d for d in (*dimensions, 1) if not detector.refusal(kind, d)), None)
        if dimension is None:
            continue
        values = np.frombuffer(np.ones(dimension).tobytes()).reshape(1, dimension)  # read-only
        offsets, key_index, one = np.array([0, 1]), np.array([0]), np.ones(1)
        detector.observe(Batch(kind, values, offsets, key_index, one > 0, one, one), [b""])
