"""The pipeline as a Python object."""

from rfsstream.monitor.monitor import Monitor

__all__ = ["Monitor"]
