"""The one table of checks. Scores list them in this order."""

from typing import NamedTuple

from rfsstream.detectors.calibrated.checks import count, drift, location, outlier, spread
from rfsstream.detectors.calibrated.checks.interface import Check


class Registered(NamedTuple):
    check: Check
    share: float  # of alpha, relative to the other checks that can be made
    trust: float  # the prior probability that its nominal p-values are right


# Real counts and means are seldom as the model has them. The drift is bounded, so it usually is.
CHECKS = (
    Registered(count.CHECK, share=0.5, trust=0.25),
    Registered(location.CHECK, share=0.26, trust=0.25),
    Registered(spread.CHECK, share=0.06, trust=0.6),
    Registered(outlier.CHECK, share=0.06, trust=0.4),
    Registered(drift.CHECK, share=0.12, trust=0.93),
)
