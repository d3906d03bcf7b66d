"""A key's state in words and in the user's units, for `rfsstream inspect`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfsstream.detectors.blocks import Bytes
from rfsstream.detectors.calibrated.compiling import Records
from rfsstream.detectors.calibrated.constants import WARM_UP_WINDOWS
from rfsstream.detectors.calibrated.layout import KeyLayout, block_name
from rfsstream.detectors.calibrated.state import CURRENT


def warm_up_note(filled: float) -> str:
    return f"has seen {filled:.0f} of the {WARM_UP_WINDOWS} windows with data that it needs"


def describe_state(layout: KeyLayout, state: bytes, seasons: Sequence[float]) -> dict[str, Any]:
    """Of the model that speaks for the key."""
    (row,), shape = layout.rows([state]), layout.shape

    def block(model: int, name: str) -> Records:
        return layout.block(row, block_name(model, name))

    proved = [
        model
        for model in range(1, len(layout.slots))
        if block(model, "comparisons")[0].in_use and block(model, "key")[0].ready
    ]
    model = max(proved, default=0)
    key, channels = block(model, "key")[0], block(model, "channels").reshape(2, -1)[CURRENT]
    found: dict[str, Any] = {"warming_up": not key.ready, "windows_with_data": int(key.filled)}
    if key.ready:
        found["unusual_windows_in_a_row"] = int(key.run)
        found["silence_accepted"] = bool(key.dormant)
    else:
        found["warm_up"] = warm_up_note(key.filled)
    if seasons:
        found["seasons_in_use"] = list(seasons[:model])

    smoothers = block(model, "smoothers").reshape(2, -1)[CURRENT]
    offsets = np.array([s.offsets[s.chosen - 1] if s.chosen else 0 for s in smoothers], float)
    counts, features = channels[: shape.series], channels[shape.series :][: shape.features]
    if counts["mean_profile"].all():
        usual = np.maximum(counts["level"] + offsets[: shape.series] * counts["mean_profile"], 0)
        found["usual_count"] = usual.tolist()
        if seasons:
            found |= _describe_season(layout, row, usual, counts if model == 1 else None)
    if len(features) and features["seen"][0]:
        index = np.arange(shape.features)
        variances = block(model, "covariances")[index * (index + 3) // 2]
        found["feature_means"] = (features["level"] + offsets[shape.series :]).tolist()
        found["feature_standard_deviations"] = np.sqrt(np.abs(variances)).tolist()
    return found


def _describe_season(
    layout: KeyLayout, row: Bytes, usual: Records, counts: Records | None
) -> dict[str, Any]:
    """Of the shortest season, whether it is in use or not."""
    slots = layout.block(row, block_name(1, "count_slots")).reshape(layout.slots[1], -1)
    visited = slots[slots["visits"][:, 0] > 0]["value"].astype(float)
    if not len(visited):
        return {}
    mean = visited.mean(axis=0) if counts is None else counts["mean_profile"]
    expected = visited * usual / np.maximum(mean, 1e-30)
    return {
        "season": {
            "slots_seen": len(visited),
            "lowest_usual_count": expected.min(axis=0).tolist(),
            "highest_usual_count": expected.max(axis=0).tolist(),
        }
    }
