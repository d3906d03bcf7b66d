"""The sample of past points that says where points usually fall, and the axes it is stored on."""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.interface import Observation
from rfsstream.detectors.calibrated.checks.local.constants import (
    LARGEST_RESCALE,
    RECENTRE,
    RESCALE,
    SAMPLE_MEMORY,
    SAMPLE_SIZE,
    SAMPLE_STRIDE,
    STEPS,
    TRACKERS,
)
from rfsstream.detectors.calibrated.checks.local.memory import Scan, Stored
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel
from rfsstream.detectors.calibrated.state import FIRST_FEATURE
from rfsstream.stats.arrays import Floats

_LARGEST = 32_767.0


@kernel
def to_step(value: float) -> float:
    """The nearest coordinate that can be stored."""
    return float(np.rint(min(value, _LARGEST))) if value > -_LARGEST else -_LARGEST


@kernel
def sample_size(head: Record) -> int:
    return min(int(head.held), SAMPLE_SIZE)


@kernel
def load(axes: Records, values: Floats, scan: Scan) -> None:
    """Put the window and the sample on the same axes."""
    for j in range(len(axes)):
        centre, scale = axes[j].centre, 1 / axes[j].step
        points, sample, stored = scan.points[j], scan.sample[j], axes[j].sample
        for i in range(len(points)):
            points[i] = to_step((values[i, j] - centre) * scale)
        for i in range(len(sample)):
            sample[i] = stored[i]


@kernel
def renew(stored: Stored, points: Records, order: Records) -> None:
    """Replace the oldest points. Each slot takes its own quantile of the window's order."""
    head, count = stored.head, len(order)
    head.age = head.age + 1 if 0 <= head.age < SAMPLE_MEMORY else SAMPLE_MEMORY
    due = (head.credit if 0 <= head.credit < 1 else 0.0) + SAMPLE_SIZE / head.age
    # Until the sample is full, every point is worth having.
    room = SAMPLE_SIZE - sample_size(head)
    renewed = min(max(int(due), min(room, SAMPLE_SIZE // 8)), count)
    head.credit = due % 1
    for k in range(renewed):
        slot = int(head.cursor) % SAMPLE_SIZE
        rank = int((slot * SAMPLE_STRIDE % SAMPLE_SIZE + 0.5) / SAMPLE_SIZE * count)
        if renewed == count:  # quantiles would take some points twice
            rank = k
        for j in range(len(points)):
            stored.axes[j].sample[slot] = points[j, order[rank]]
        head.cursor = slot + 1
    head.held = min(sample_size(head) + renewed, SAMPLE_SIZE)


@kernel
def free_trackers(stored: Stored) -> None:
    for index in range(TRACKERS):
        stored.trackers[index].square = 0.0


@kernel
def forget(stored: Stored) -> None:
    head = stored.head
    head.age = head.credit = 0.0
    head.held = head.cursor = 0
    stored.cells.windows = 0.0
    free_trackers(stored)


@kernel
def follow_axes(stored: Stored, seen: Observation) -> None:
    """Keep each axis near the key's mean and standard deviation, moving it as seldom as can be."""
    for j in range(len(stored.axes)):
        axis, residual = stored.axes[j], seen.residuals[FIRST_FEATURE + j]
        variance = residual.floor
        for k in range(j + 1):
            variance += seen.factor[j, k] ** 2 * max(seen.residuals[FIRST_FEATURE + k].pivot, 0.0)
        centre, step = seen.channels[FIRST_FEATURE + j].level, math.sqrt(variance) / STEPS
        ratio, shift = axis.step / step, (axis.centre - centre) / step
        if 1 / RESCALE < ratio < RESCALE and abs(shift) < RECENTRE * STEPS:
            continue
        if not (1 / LARGEST_RESCALE < ratio < LARGEST_RESCALE and abs(shift) < _LARGEST / 2):
            forget(stored)
        for i in range(sample_size(stored.head)):
            axis.sample[i] = to_step(axis.sample[i] * ratio + shift)
        axis.centre, axis.step = centre, step
        stored.cells.windows = 0.0
        free_trackers(stored)
