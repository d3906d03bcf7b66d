"""Whether a table starts or ends part of the way through a window.

No row says when an export was cut. So the stretch with no rows at either end of the table is held
against the same stretch of the windows nearby: a shop that closes at six is not cut short.
"""

from math import ceil, exp, floor, lgamma

import numpy as np

from rfsstream.pipeline.timegrid import DAY, TimeGrid
from rfsstream.pipeline.windows.events import PARTIAL_BY_CHANCE
from rfsstream.stats.arrays import Floats, Ints

_WINDOWS_COMPARED = 100
_SLACK = 0.12  # in a regular step, since months and days differ in length
_NEGLIGIBLE = 0.002  # of a window


def partial_windows(grid: TimeGrid, times: Floats, windows: Ints) -> set[int]:
    """Those of the first and the last window that the rows cover only in part."""
    first, last = int(windows.min()), int(windows.max())
    found = set()
    for edge, other_edge, is_last in ((first, last, False), (last, first, True)):
        near = np.unique(times[np.abs(windows - edge) <= _WINDOWS_COMPARED])
        if len(near) > 1 and _is_cut(grid, near, edge, other_edge, is_last):
            found.add(edge)
    return found


def _is_cut(grid: TimeGrid, times: Floats, edge: int, other_edge: int, is_last: bool) -> bool:
    numbers, windows = np.unique(grid.indices(times), return_inverse=True)
    bounds = np.array([grid.start(number + is_last) for number in numbers.tolist()])
    depths = np.abs(times - bounds[windows])  # from that side of each time's own window
    margins = np.full(len(numbers), np.inf)
    np.minimum.at(margins, windows, depths)
    margin, others = float(margins[numbers == edge][0]), numbers != edge
    if margin < _NEGLIGIBLE * grid.width:
        return False
    if others.any() and margin <= np.quantile(margins[others], 0.9, method="higher"):
        return False
    if _skips_steps(grid, times, margin, is_last):
        return True
    if (inner := others & (numbers != other_edge)).any():
        others = inner
    seen = int((numbers[windows] == edge).sum())
    return _ends_early(depths[others[windows]], int(others.sum()), seen, margin)


def _skips_steps(grid: TimeGrid, times: Floats, margin: float, is_last: bool) -> bool:
    """For rows at regular times, each standing for a whole step: is a row due, and absent?"""
    gaps = np.diff(times)
    step = float(np.quantile(gaps, 0.5, method="lower"))
    if step > (1 - _SLACK) * grid.width:
        return False
    regularity = float((np.abs(gaps - step) <= _SLACK * step).mean())
    absent = ceil(margin / step - _SLACK) - 1 if is_last else floor(margin / step + _SLACK)
    if absent < 1 or regularity < 0.5:
        return False
    if regularity >= 0.75 and _are_whole_units(grid, times, step):
        return True
    return len(gaps) >= 5 and (1 - regularity) ** absent < PARTIAL_BY_CHANCE


def _are_whole_units(grid: TimeGrid, times: Floats, step: float) -> bool:
    """Whether these are frame numbers, or dates with no time of day."""
    if grid.frames:
        return not (times % 1).any()
    if step < (1 - _SLACK) * DAY:
        return False
    days = TimeGrid("1d", grid.zone)
    return all(days.start(days.index(time)) == time for time in times.tolist())


def _ends_early(depths: Floats, windows: int, seen: int, margin: float) -> bool:
    """For rows at random times: could all `seen` keep clear of the margin by chance?

    This asks where the rows lie and not how many they are, so a real fall still alarms.
    """
    if not windows:
        return False
    total, clear = len(depths), int((depths >= margin).sum())
    chance = exp(
        lgamma(clear + seen + 1) - lgamma(clear + 1) - lgamma(total + seen + 1) + lgamma(total + 1)
    )
    # Too few rows to prove it, but as many as are usual that early in a window.
    usual, absent = clear / windows, (total - clear) / windows
    return chance < PARTIAL_BY_CHANCE or (absent > max(usual, 5) and seen >= usual / 3)
