"""A key's state in words and in the user's units, for `rfsstream inspect`."""

from typing import Any

import numpy as np

from rfsstream.detectors.calibrated.state import (
    CURRENT,
    WARM_UP_SEASONS,
    WARM_UP_WINDOWS,
    Shape,
    State,
)


def warm_up_note(filled: float) -> str:
    if filled < WARM_UP_WINDOWS:
        return f"has seen {filled:.0f} of the {WARM_UP_WINDOWS} windows with data that it needs"
    return f"is learning the first {WARM_UP_SEASONS} seasons"


def describe_key(own: State, shape: Shape) -> dict[str, Any]:
    key, channels = own.keys, own.channels[CURRENT]
    found: dict[str, Any] = {
        "warming_up": not key["ready"],
        "windows_with_data": int(key["filled"]),
    }
    if key["ready"]:
        found["unusual_windows_in_a_row"] = int(key["run"])
        found["silence_accepted"] = bool(key["dormant"])
    else:
        found["warm_up"] = warm_up_note(key["filled"])

    counts, features = channels[: shape.series], channels[shape.series : -2]
    if counts["inner"].all():
        found["usual_count"] = counts["mean"].tolist()
    visited = own.slots[own.slots["visits"][:, 0] > 0, : shape.series]
    if len(visited) and counts["inner"].all():
        expected = visited["value"] * (counts["mean"] / counts["inner"])
        found["season"] = {
            "slots_seen": len(visited),
            "lowest_usual_count": expected.min(axis=0).tolist(),
            "highest_usual_count": expected.max(axis=0).tolist(),
        }
    if len(features) and features["seen"][0]:
        index = np.arange(shape.features)
        variances = own.covariances[CURRENT, index * (index + 3) // 2]
        found["feature_means"] = features["mean"].tolist()
        found["feature_standard_deviations"] = np.sqrt(np.abs(variances)).tolist()
    return found
