"""The one table of checks. Scores list them in this order."""

from typing import NamedTuple

from rfsstream.detectors.calibrated.checks import count, drift, location, outlier, spread
from rfsstream.detectors.calibrated.checks.interface import Check


class Registered(NamedTuple):
    check: Check
    share: float  # of alpha, relative to the other checks that can be made


CHECKS = (
    Registered(count.CHECK, share=0.44),
    Registered(location.CHECK, share=0.26),
    Registered(spread.CHECK, share=0.06),
    Registered(outlier.CHECK, share=0.06),
    Registered(drift.CHECK, share=0.18),
)
