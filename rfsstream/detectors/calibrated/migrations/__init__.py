"""Bringing stored state up to date. Each step keeps its own copy of the types that it reads and
writes, so that it means the same whatever the detector becomes."""

from rfsstream.detectors.calibrated.migrations.format_1 import split_format_1
from rfsstream.detectors.calibrated.migrations.slots import Target, resize_slots

__all__ = ["MIGRATIONS", "Target"]

MIGRATIONS = (split_format_1, resize_slots)
