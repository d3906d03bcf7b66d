"""Anomaly detection on streams of point patterns.

The names in `__all__`, and `rfsstream.faust.detect`, are the public Python API. Other submodules
are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rfsstream.errors import InputError, RfsstreamError, SettingsError

if TYPE_CHECKING:
    from rfsstream.dataframes.scoring import score_table
    from rfsstream.monitor import Monitor
    from rfsstream.pipeline.messages import Alarm, Score

__all__ = [
    "Alarm",
    "InputError",
    "Monitor",
    "RfsstreamError",
    "Score",
    "SettingsError",
    "score_table",
]

_MODULES = {
    "Alarm": "pipeline.messages",
    "Monitor": "monitor",
    "Score": "pipeline.messages",
    "score_table": "dataframes.scoring",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `rfsstream --help` does not wait for Numba.
    if name in _MODULES:
        return getattr(import_module(f"rfsstream.{_MODULES[name]}"), name)
    if name == "faust":
        return import_module("rfsstream.faust")
    raise AttributeError(f"module 'rfsstream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "faust"]
