"""The `density` detector: control charts on the shape of a distribution, in Bayes space."""

from rfsstream.detectors.density.detector import Density

__all__ = ["Density"]
