"""The one table of checks. Scores list them in this order."""

from typing import NamedTuple

from rfsstream.detectors.calibrated.checks import (
    correlation,
    count,
    drift,
    location,
    outlier,
    spread,
)
from rfsstream.detectors.calibrated.checks.interface import Check
from rfsstream.detectors.calibrated.checks.local import check as local


class Registered(NamedTuple):
    check: Check
    share: float  # of alpha, relative to the other checks that can be made


# The checks whose details are values of a feature, which are wrapped if the feature has a period.
POSITIONAL = (location.CHECK, outlier.CHECK, drift.CHECK)

CHECKS = (
    Registered(count.CHECK, share=0.6),
    Registered(location.CHECK, share=0.24),
    Registered(spread.CHECK, share=0.06),
    Registered(outlier.CHECK, share=0.06),
    Registered(drift.CHECK, share=0.18),
    Registered(local.CHECK, share=0.24),
    Registered(correlation.CHECK, share=0.03),
)
