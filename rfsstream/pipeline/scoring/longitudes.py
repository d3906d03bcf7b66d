"""A feature may be named like a longitude and hold metres, which must not be wrapped at 360.

Each key's first window with points decides, so the result does not depend on batching.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rfsstream.detectors.contract import Batch, Detector, Findings
from rfsstream.pipeline.state.model import KeyState
from rfsstream.stats.arrays import Bools

_FINDINGS_ARRAYS = ("status", "statistic", "p_value", "cause", "checks", "rebaselined")


def not_in_degrees(states: list[KeyState], windows: Batch, columns: Sequence[int]) -> Bools:
    """For each key, whether these columns plainly hold something else."""
    blocks = [state.detector for state in states]
    if any(block.in_degrees is None for block in blocks):
        offsets = windows.offsets.tolist()
        for key, start, end in zip(windows.key_index.tolist(), offsets, offsets[1:], strict=False):
            if blocks[key].in_degrees is None and end > start:
                sizes = np.abs(windows.values[start:end, columns])
                if not np.isnan(sizes).all():  # the feature is missing
                    blocks[key].in_degrees = bool(2 * (sizes > 360).sum() <= sizes.size)
    return np.array([block.in_degrees is False for block in blocks])


def observe_apart(
    detector: Detector[Any],
    windows: Batch,
    learned: list[bytes],
    unwrapped: Bools,
    columns: Sequence[int],
) -> Findings:
    """As `detector.observe`, but for the `unwrapped` keys these columns have no period."""
    others = tuple(0.0 if i in columns else period for i, period in enumerate(windows.periods))
    findings = Findings.blank(len(windows), len(detector.checks))
    for chosen, periods in ((~unwrapped, windows.periods), (unwrapped, others)):
        keys, rows = np.flatnonzero(chosen), np.flatnonzero(chosen[windows.key_index])
        if not len(rows):
            continue
        states = [learned[key] for key in keys]
        batch = replace(_of_keys(windows, chosen), periods=periods if any(periods) else ())
        part = detector.observe(batch, states)
        for key, state in zip(keys, states, strict=True):
            learned[key] = state
        for name in _FINDINGS_ARRAYS:
            getattr(findings, name)[rows] = getattr(part, name)
        findings.notes.update({int(rows[row]): note for row, note in part.notes.items()})
        findings.regions.update({int(rows[row]): each for row, each in part.regions.items()})
        findings.overflowed.extend(keys[part.overflowed].tolist())
    return findings


def _of_keys(windows: Batch, chosen: Bools) -> Batch:
    kept, sizes = chosen[windows.key_index], np.diff(windows.offsets)
    values = windows.values[np.repeat(kept, sizes)]
    values.flags.writeable = False
    return replace(
        windows,
        values=values,
        offsets=np.concatenate(([0], np.cumsum(sizes[kept]))),
        key_index=(np.cumsum(chosen) - 1)[windows.key_index[kept]],
        learn=windows.learn[kept],
        local_time=windows.local_time[kept],
        exposure=windows.exposure[kept],
    )
