"""Tight circles that are followed from window to window, so that weak evidence adds up.

Each window's best circles replace the weakest trackers.
"""

import math

from rfsstream.detectors.calibrated.checks.local.circles import (
    cluster_score,
    measure,
    move_to_mean,
    smooth_masses,
    square_at,
    within,
)
from rfsstream.detectors.calibrated.checks.local.constants import (
    MOST_CENTRES,
    TIGHT_RADII,
    TRACKER_CLIP,
    TRACKER_DECAY,
    TRACKERS,
)
from rfsstream.detectors.calibrated.checks.local.memory import (
    FIRST_CLUSTER,
    FIRST_TRACKER,
    TRACKED,
    Scan,
    Stored,
)
from rfsstream.detectors.calibrated.checks.local.sample import to_step
from rfsstream.detectors.calibrated.compiling import Record, kernel


@kernel
def _clipped(observed: float, expected: float) -> float:
    """On the scale of square roots, where a Poisson count has a standard deviation of a half."""
    return min(observed, (math.sqrt(expected + 0.375) + TRACKER_CLIP / 2) ** 2)


@kernel
def follow(stored: Stored, scan: Scan, is_alarming: bool) -> None:
    """Add the window to a copy of each tracker, and find the best."""
    circles, each = scan.circles, len(scan.squares) / len(scan.sample_squares)
    circles[TRACKED].score = 0.0
    for index in range(TRACKERS):
        tracker, circle = stored.trackers[index], circles[FIRST_TRACKER + index]
        circle.score, circle.square, circle.mass = 0.0, tracker.square, tracker.mass
        if not (tracker.square > 0 and tracker.mass > 0 and tracker.expected > 0):
            continue
        for j in range(len(stored.axes)):
            circle.centre[j] = stored.axes[j].trackers[index]
        measure(scan.points, circle, scan.squares)
        observed, expected = float(within(scan.squares, circle.square)), each * circle.mass
        # When a change that has alarmed ends, its evidence must not prolong the incident.
        ratio = max(tracker.observed / tracker.expected, 1.01)
        has_ended = observed * math.log(ratio) <= expected * (ratio - 1)
        if is_alarming and has_ended:
            continue
        circle.observed = TRACKER_DECAY * tracker.observed + _clipped(observed, expected)
        circle.expected = TRACKER_DECAY * tracker.expected + expected
        circle.score = cluster_score(circle.observed, circle.expected, circle.mass)
        if observed:
            move_to_mean(circle, scan.points, scan.squares, abs(float(tracker.observed)))
        if circle.score > circles[TRACKED].score and not has_ended:
            circles[TRACKED] = circle
            circles[TRACKED].expected = expected


@kernel
def _admit(scan: Scan, candidate: Record) -> None:
    """Let the circle replace the weakest tracker, or the one that already covers it."""
    circles, weakest = scan.circles, FIRST_TRACKER
    for index in range(FIRST_TRACKER, FIRST_TRACKER + TRACKERS):
        weakest = index if circles[index].score < circles[weakest].score else weakest
    if not candidate.score > circles[weakest].score:
        return
    candidate.observed = _clipped(candidate.observed, candidate.expected)
    candidate.score = cluster_score(candidate.observed, candidate.expected, candidate.mass)
    for index in range(FIRST_TRACKER, FIRST_TRACKER + TRACKERS):
        square = 0.0
        for j in range(len(scan.points)):
            square += (circles[index].centre[j] - candidate.centre[j]) ** 2
        if circles[index].score > 0 and square < max(circles[index].square, candidate.square):
            weakest = index
            break
    if candidate.score > circles[weakest].score:
        circles[weakest] = candidate
        measure(scan.points, candidate, scan.squares)
        move_to_mean(circles[weakest], scan.points, scan.squares, 0.0)


@kernel
def _weigh(scan: Scan, circle: Record) -> None:
    """Measure the circle's mass again, since the sample changes and the circle moves."""
    level = TIGHT_RADII - 1
    while level > 0 and square_at(level, len(scan.points)) > 1.01 * circle.square:
        level -= 1
    smooth_masses(scan, circle, level)
    circle.mass = scan.masses[level]


@kernel
def keep(stored: Stored, scan: Scan) -> None:
    """Admit the window's candidates, and store the trackers."""
    for index in range(min(len(scan.squares), MOST_CENTRES)):
        if scan.circles[FIRST_CLUSTER + index].score > 0:
            _admit(scan, scan.circles[FIRST_CLUSTER + index])
    for index in range(TRACKERS):
        tracker, circle = stored.trackers[index], scan.circles[FIRST_TRACKER + index]
        if not circle.score > 0:
            tracker.square = 0.0
            continue
        if index == stored.head.turn % TRACKERS:
            _weigh(scan, circle)
        tracker.square, tracker.mass = circle.square, circle.mass
        tracker.observed, tracker.expected = circle.observed, circle.expected
        for j in range(len(stored.axes)):
            stored.axes[j].trackers[index] = to_step(float(circle.centre[j]))
