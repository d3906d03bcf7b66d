"""Importing this does the slow part of a worker's start, once, for all that are forked later."""

import rfsstream.cli.main
import rfsstream.worker.run  # noqa: F401
from rfsstream.detectors.registry import build_detector
from rfsstream.pipeline.precompiling import compile_kernels

for name in ("calibrated", "predictive-check"):
    compile_kernels(build_detector(name))
