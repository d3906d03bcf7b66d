"""A key's state in words and in the user's units, for `rfsstream inspect`."""

from typing import Any

import numpy as np

from rfsstream.detectors.calibrated.constants import WARM_UP_SEASONS, WARM_UP_WINDOWS
from rfsstream.detectors.calibrated.layout import KeyLayout
from rfsstream.detectors.calibrated.state import CURRENT


def warm_up_note(filled: float) -> str:
    if filled < WARM_UP_WINDOWS:
        return f"has seen {filled:.0f} of the {WARM_UP_WINDOWS} windows with data that it needs"
    return f"is learning the first {WARM_UP_SEASONS} seasons"


def describe_state(layout: KeyLayout, state: bytes) -> dict[str, Any]:
    (row,), shape = layout.rows([state]), layout.shape
    key, channels = (
        layout.block(row, "key")[0],
        layout.block(row, "channels").reshape(2, -1)[CURRENT],
    )
    found: dict[str, Any] = {"warming_up": not key.ready, "windows_with_data": int(key.filled)}
    if key.ready:
        found["unusual_windows_in_a_row"] = int(key.run)
        found["silence_accepted"] = bool(key.dormant)
    else:
        found["warm_up"] = warm_up_note(key.filled)

    counts, features = channels[: shape.series], channels[shape.series :][: shape.features]
    if counts["mean_profile"].all():
        found["usual_count"] = counts["level"].tolist()
    if shape.slots and counts["mean_profile"].all():
        slots = layout.block(row, "slots").reshape(shape.slots, -1)
        visited = slots[slots["visits"][:, 0] > 0, : shape.series]
        expected = visited["value"] * (counts["level"] / counts["mean_profile"])
        if len(visited):
            found["season"] = {
                "slots_seen": len(visited),
                "lowest_usual_count": expected.min(axis=0).tolist(),
                "highest_usual_count": expected.max(axis=0).tolist(),
            }
    if len(features) and features["seen"][0]:
        index = np.arange(shape.features)
        variances = layout.block(row, "covariances")[index * (index + 3) // 2]
        found["feature_means"] = features["level"].tolist()
        found["feature_standard_deviations"] = np.sqrt(np.abs(variances)).tolist()
    return found
