"""The `janossy` detector, and the models of points and lengths that `exceedance` shares."""

from rfsstream.detectors.janossy.detector import Janossy

__all__ = ["Janossy"]
