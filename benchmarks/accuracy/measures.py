"""The figures, from keys × windows of p-values or of alarms."""

import numpy as np

from rfsstream.stats.arrays import Bools, Floats


def alarm_rate(p: Floats, alpha: float = 0.01) -> float:
    """The share of the scored windows that alarm."""
    return float((p < alpha).sum() / np.isfinite(p).sum())


def f1(caught: float, false_alarms: float) -> float:
    """As the paper defines it, from the shares of changed and of in-control windows that alarm."""
    return 2 * caught / (1 + caught + false_alarms)


def median_delay(alarms: Bools) -> float:
    """Windows up to and including the first alarm; infinite if most keys have none."""
    return float(np.median(np.where(alarms.any(axis=1), alarms.argmax(axis=1) + 1, np.inf)))


def incident_starts(alarms: Bools) -> Bools:
    """An incident is a run of alarming windows."""
    return np.diff(alarms.astype(int), prepend=0) == 1


def incident_rate(p: Floats, alpha: float = 0.01) -> float:
    """Incidents for each scored window."""
    return float(incident_starts(p < alpha).sum() / np.isfinite(p).sum())
