"""Anomaly detection on streams of point patterns.

The names in `__all__` are the public Python API. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rfsstream.errors import InputError, RfsstreamError, SettingsError

if TYPE_CHECKING:
    from rfsstream.monitor import Monitor
    from rfsstream.pipeline.messages import Alarm, Score

__all__ = ["Alarm", "InputError", "Monitor", "RfsstreamError", "Score", "SettingsError"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `rfsstream --help` does not wait for Numba.
    if name in __all__:
        return getattr(import_module("rfsstream.monitor"), name)
    raise AttributeError(f"module 'rfsstream' has no attribute {name!r}")
