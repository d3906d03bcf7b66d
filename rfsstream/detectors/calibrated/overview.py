"""Many keys' warm-up and usual count at once, as `describe.py` gives them for one."""

from collections.abc import Sequence

import numpy as np

from rfsstream.detectors.calibrated.layout import KeyLayout, block_name
from rfsstream.detectors.calibrated.state import CURRENT
from rfsstream.detectors.contract import Overview


def overview_states(layout: KeyLayout, states: Sequence[bytes]) -> list[Overview]:
    """Of the model that speaks for each key: the one with the most seasons that is in use."""
    rows, series = layout.rows(states), layout.shape.series
    ready, filled, usual = np.zeros((3, len(rows)))
    for model in range(len(layout.slots)):
        key = layout.block(rows, block_name(model, "key"))[:, 0]
        counts, smoothers = (
            layout.block(rows, block_name(model, name)).reshape(len(rows), 2, -1)[:, CURRENT]
            for name in ("channels", "smoothers")
        )
        counts, smoothers = counts[:, :series], smoothers[:, :series]
        chosen = smoothers["chosen"]
        offsets = np.take_along_axis(smoothers["offsets"], chosen[..., None] - 1, axis=2)[..., 0]
        levels = counts["level"] + np.where(chosen, offsets, 0) * counts["mean_profile"]
        totals = np.maximum(levels, 0).sum(axis=1)
        totals[~counts["mean_profile"].all(axis=1)] = np.nan
        speaks = np.ones(len(rows), np.bool_)
        if model:
            in_use = layout.block(rows, block_name(model, "comparisons"))[:, 0]["in_use"]
            speaks = np.logical_and(in_use, key["ready"])
        for column, values in ((ready, key["ready"]), (filled, key["filled"]), (usual, totals)):
            column[speaks] = values[speaks]
    expected = np.where(np.isnan(usual), None, usual).tolist()  # type: ignore[call-overload]
    return list(map(Overview, (ready == 0).tolist(), filled.astype(int).tolist(), expected))
