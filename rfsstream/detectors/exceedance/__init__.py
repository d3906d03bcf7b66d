"""The `exceedance` detector."""

from rfsstream.detectors.exceedance.detector import Exceedance

__all__ = ["Exceedance"]
