"""A detector whose findings a test can dictate, regions included."""

import numpy as np

from rfsstream.detectors import registry
from rfsstream.detectors.contract import (
    COUNT_CHECK,
    EXPECTED,
    OBSERVED,
    P_VALUE,
    SCORED,
    CheckSpec,
    Detector,
    DetectorSettings,
    Findings,
)

SPOT = CheckSpec("spot", ("{observed} points near {place}, expected {expected}",), locates=True)


class Locating(Detector):
    """Five points are a spot at the first; six are too many as well; seven are only too many."""

    name = "locating"
    settings_type = DetectorSettings
    kinds = ("points", "counts")
    checks = (COUNT_CHECK, SPOT)
    periods_seen = None

    def observe(self, batch, states):
        Locating.periods_seen = batch.periods
        sizes, findings = np.diff(batch.offsets), Findings.blank(len(batch), 2)
        findings.status[:], findings.cause[:] = SCORED, sizes == 5
        findings.p_value[:] = np.where(sizes >= 5, 1e-6, 0.5)
        findings.checks[:, :, P_VALUE] = findings.p_value[:, None]
        for row in np.flatnonzero((sizes == 5) | (sizes == 6)).tolist():
            findings.checks[row, 1, [OBSERVED, EXPECTED]] = 521, 3.2
            findings.regions[row] = list(batch.values[batch.offsets[row]]), [0.2] * batch.dimension
        return findings

    def describe(self, state, kind, dimension):
        return {}


def register(monkeypatch):
    monkeypatch.setitem(registry.DETECTORS, Locating.name, f"{__name__}:Locating")
