"""The default detector, which learns what the paper's assumes. See `docs/calibrated.md`."""

from rfsstream.detectors.calibrated.detector import Calibrated

__all__ = ["Calibrated"]
