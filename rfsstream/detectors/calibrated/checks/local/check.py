"""The check itself: six scores, each the best of many circles, and the region behind them."""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.interface import (
    BROAD,
    FEW_WINDOWS,
    RESTARTED,
    WINDOW,
    Check,
    Memory,
    Observation,
    Statistic,
)
from rfsstream.detectors.calibrated.checks.local import cells, norms, sample, trackers
from rfsstream.detectors.calibrated.checks.local.circles import measure, move_to_mean, within
from rfsstream.detectors.calibrated.checks.local.clusters import scan_clusters
from rfsstream.detectors.calibrated.checks.local.constants import (
    CELLS,
    DELAY,
    MOST_FEATURES,
    PLAIN,
    RELEARNING_AGE,
    SMALLEST_SAMPLE,
    TRUST,
    WEIGHTS,
)
from rfsstream.detectors.calibrated.checks.local.gaps import scan_gaps
from rfsstream.detectors.calibrated.checks.local.memory import (
    FULL_CELL,
    GAP,
    SCORES,
    TRIAL,
    Scan,
    Stored,
    open_scan,
    open_sorting,
    open_stored,
    scratch_bytes,
    state_bytes,
)
from rfsstream.detectors.calibrated.checks.local.order import sort_points
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel
from rfsstream.detectors.calibrated.constants import UNUSUAL
from rfsstream.detectors.contract import DIRECTION, EXPECTED, OBSERVED, CheckSpec
from rfsstream.stats.arrays import Floats

_SPEC = CheckSpec(
    "local",
    (
        "{observed} points near {place}, expected {expected}",
        "{observed} points in one region, expected {expected}",
        "the points lie in unusual places",
    ),
    locates=True,
)
_SPANS = (WINDOW, BROAD, BROAD, FEW_WINDOWS, FEW_WINDOWS, FEW_WINDOWS)


@kernel
def _can_scan(head: Record, seen: Observation) -> bool:
    return len(seen.window.values) > 1 and sample.sample_size(head) >= SMALLEST_SAMPLE


@kernel
def _outline(stored: Stored, scan: Scan, k: int) -> None:
    """Make one score's circle fit to be shown, in place of the trial circle."""
    scan.circles[TRIAL] = scan.circles[k]
    circle = scan.circles[TRIAL]
    if k >= FULL_CELL:
        cells.outline_cell(stored, scan, circle)
    elif k != GAP:
        measure(scan.points, circle, scan.squares)
        observed = within(scan.squares, circle.square)
        move_to_mean(circle, scan.points, scan.squares, 0.0)
        measure(scan.points, circle, scan.squares)
        moved = within(scan.squares, circle.square)
        if moved < observed:
            scan.circles[TRIAL] = scan.circles[k]
        circle.observed = max(observed, moved)


@kernel
def _is_allowed(options: Record, axes: Records, circle: Record) -> bool:
    widest = 0.0
    for j in range(len(axes)):
        widest = max(widest, math.sqrt(circle.square) * axes[j].step)
    is_few = circle.expected < circle.observed < options.min_count
    return bool(widest >= options.min_feature_change and not is_few)


@kernel
def _is_unusual(result: Record, k: int) -> bool:
    """Where large clusters recur, a gross one has no small p-value, but still has its place."""
    return bool(result.p_values[k] < UNUSUAL or result.allowed[k] > PLAIN)


def score(memory: Memory, seen: Observation) -> None:
    count, features = seen.window.values.shape
    stored, result = open_stored(memory.state, features), memory.result
    if not _can_scan(stored.head, seen):
        return
    scan = open_scan(memory.scratch, features, count, sample.sample_size(stored.head))
    sorting = open_sorting(memory.scratch, count)
    sample.load(stored.axes, seen.window.values, scan)
    sort_points(scan.points, sorting)
    scan_clusters(scan, sorting.order)
    scan_gaps(scan, int(stored.head.turn))
    trackers.follow(stored, scan, seen.key.alarming != 0)
    cells.scan_cells(stored, scan, seen.key.alarming != 0)
    for k in range(SCORES):
        result.neg_log_p[k] = norms.neg_log_p(stored.norms[k], scan.circles[k].score)
        if seen.options.filtered and result.neg_log_p[k] > 0 and scan.circles[k].score > 0:
            _outline(stored, scan, k)
            if not _is_allowed(seen.options, stored.axes, scan.circles[TRIAL]):
                result.allowed[k] = 0.0


def explain(memory: Memory, seen: Observation, details: Floats) -> None:
    count, features = seen.window.values.shape
    stored, result = open_stored(memory.state, features), memory.result
    scan = open_scan(memory.scratch, features, count, sample.sample_size(stored.head))
    # A large cluster also thins out all the rest, so of the unusual circles the plainest is shown.
    chosen = result.leading
    for k in range(FULL_CELL):
        is_plainer = chosen >= FULL_CELL or scan.circles[k].score > scan.circles[chosen].score
        if _is_unusual(result, k) and is_plainer:
            chosen = k
    if not scan.circles[chosen].score > 0:
        return
    _outline(stored, scan, chosen)
    circle = scan.circles[TRIAL]
    details[OBSERVED], details[EXPECTED] = circle.observed, circle.expected
    details[DIRECTION] = 1.0 if circle.observed > circle.expected else -1.0
    if result.is_cause or result.p_value < seen.options.alpha or _is_unusual(result, chosen):
        for j in range(features):
            axis = stored.axes[j]
            seen.region[0, j] = axis.centre + axis.step * circle.centre[j]
            seen.region[1, j] = axis.step * math.sqrt(circle.square)


def learn(memory: Memory, seen: Observation) -> None:
    count, features = seen.window.values.shape
    stored = open_stored(memory.state, features)
    if not count:
        return
    head, is_scanned = stored.head, _can_scan(stored.head, seen)
    scan = open_scan(memory.scratch, features, count, sample.sample_size(head))
    sorting = open_sorting(memory.scratch, count)
    if is_scanned:
        for k in range(SCORES):
            value = scan.circles[k].score if seen.key.run <= 1 else math.nan
            norms.learn_score(stored.norms[k], value, int(head.turn))
        trackers.keep(stored, scan)
        cells.learn_cells(stored, scan, seen.key.run <= 1)
        head.turn = (int(head.turn) + 1) % (1 << 30)
    if seen.key.run > 1:
        return
    if not is_scanned:
        sample.follow_axes(stored, seen)
        sample.load(stored.axes, seen.window.values, scan)
        sort_points(scan.points, sorting)
    sample.renew(stored, scan.points, sorting.order)
    sample.follow_axes(stored, seen)


def reset(memory: Memory, seen: Observation, reason: int) -> None:
    stored = open_stored(memory.state, seen.shape.features)
    if reason == RESTARTED or memory.result.p_value < UNUSUAL:
        sample.forget(stored)
    stored.head.age = min(stored.head.age, RELEARNING_AGE)
    sample.free_trackers(stored)
    for k in range(CELLS):
        stored.cells.sums[k] = 0
    for k in range(SCORES):
        norm = stored.norms[k]
        for place in range(DELAY):
            norm.waiting[place] = 0
        if reason == RESTARTED:
            norm.seen = norm.level = norm.excess = 0.0


CHECK = Check(
    _SPEC,
    score,
    explain,
    learn,
    reset,
    statistics=tuple(
        Statistic(weight, TRUST, span) for weight, span in zip(WEIGHTS, _SPANS, strict=True)
    ),
    state_type=np.dtype(np.uint8),
    state_count=state_bytes,
    scratch_bytes=scratch_bytes,
    optional=True,
    features=range(1, MOST_FEATURES + 1),
)
