"""Compiling a detector's kernels before the first real event needs them."""

from collections.abc import Callable
from datetime import UTC
from typing import Any

import numpy as np
from numba.core import event

from rfsstream.detectors.contract import Batch, Detector, Findings
from rfsstream.pipeline.decoding.bulk import decode_batch
from rfsstream.pipeline.limits import MAX_DIMENSIONS
from rfsstream.pipeline.partitioning import partitions_for
from rfsstream.pipeline.scoring.routine import encode_routine, leave_incidents, routine_rows
from rfsstream.pipeline.state.patches import WORD, apply_patch, make_patch
from rfsstream.pipeline.timegrid import TimeGrid
from rfsstream.pipeline.windows.events import window_event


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
    """Run on made-up windows. With Numba's cache filled, this only loads the code."""
    _compile_pipeline(detector)
    for kind in detector.kinds:
        dimensions = range(2, MAX_DIMENSIONS + 1)
        dimension = next((d for d in (*dimensions, 1) if not detector.refusal(kind, d)), None)
        if dimension is None:
            continue
        values = np.frombuffer(np.ones(dimension).tobytes()).reshape(1, dimension)  # read-only
        offsets, key_index, one = np.array([0, 1]), np.array([0]), np.ones(1)
        detector.observe(Batch(kind, values, offsets, key_index, one > 0, one, one), [b""])


def _compile_pipeline(detector: Detector[Any]) -> None:
    batch = decode_batch([b'{"time": 1, "points": [1, 2]}'], [None], UTC, frames=False)
    window_event(TimeGrid("1s"), "", 0, batch.values.reshape(-1, 1))
    partitions_for([b""], 1)
    apply_patch(b"", make_patch(b"", bytes(WORD)))
    findings, sizes, none = Findings.blank(1, 1), np.ones(1, np.int64), np.zeros(1, np.bool_)
    chosen = routine_rows(batch, sizes, findings, 0.0)
    leave_incidents(chosen, none, sizes - 1, sizes - 1, 1)
    encode_routine(batch, sizes, findings, chosen, detector, (), frames=False)
