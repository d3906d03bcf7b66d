"""Counting the window's and the sample's points in a circle, and scoring the difference."""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.local.constants import (
    LEAST_MASS,
    LEAST_SUPPORT,
    RADII,
    SITE_RADIUS,
    SMALLEST_SQUARE,
    SMOOTHING,
    STEPS,
)
from rfsstream.detectors.calibrated.checks.local.memory import Scan
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel


@kernel
def square_at(level: int, features: int) -> float:
    """The squared radius of one of the standard circles."""
    return SMALLEST_SQUARE * STEPS**2 * features * (1 << level)


@kernel
def measure(points: Records, circle: Record, squares: Records) -> None:
    """Each point's squared distance from the circle's centre."""
    row, centre = points[0], circle.centre[0]
    for i in range(len(squares)):
        squares[i] = (row[i] - centre) * (row[i] - centre)
    for j in range(1, len(points)):
        row, centre = points[j], circle.centre[j]
        for i in range(len(squares)):
            squares[i] += (row[i] - centre) * (row[i] - centre)


@kernel
def within(squares: Records, square: float) -> int:
    # In 32 bits, a vector instruction takes twice as many points.
    limit, count = np.float32(square), np.int32(0)
    for i in range(len(squares)):
        count = np.int32(count + (squares[i] < limit))
    return int(count)


@kernel
def centre_on(circle: Record, points: Records, i: int) -> None:
    for j in range(len(points)):
        circle.centre[j] = points[j, i]


@kernel
def move_to_mean(circle: Record, points: Records, squares: Records, inertia: float) -> None:
    """Centre the circle on its points. The old centre counts as `inertia` of them."""
    limit, count = np.float32(circle.square), within(squares, circle.square)
    for j in range(len(points) if count else 0):
        row, total = points[j], 0
        for i in range(len(squares)):
            total += int(row[i]) * (squares[i] < limit)
        circle.centre[j] = (total + inertia * circle.centre[j]) / (count + inertia)


@kernel
def smooth_masses(scan: Scan, circle: Record, lowest: int) -> None:
    """The sample's mass within each radius of the centre, from the widest down to `lowest`.

    Few sample points lie in a small circle, so its mass leans on that of the next wider one. It is
    never far below its own count, and on a fixed site never below it at all.
    """
    features = len(scan.sample)
    measure(scan.sample, circle, scan.sample_squares)
    shrink, count, mass = 0.5 ** (features / 2), 1, 0.0
    least = 0.5 if within(scan.sample_squares, (SITE_RADIUS * STEPS) ** 2) else -1.0
    for level in range(RADII - 1, lowest - 1, -1):
        if count:
            count = within(scan.sample_squares, square_at(level, features))
        level_mass = mass * shrink if mass else float(count)
        smoothed = (count + SMOOTHING) * level_mass / (level_mass + SMOOTHING)
        scan.masses[level] = mass = max(smoothed, count + least, LEAST_MASS)
        scan.sample_counts[level] = count


@kernel
def log_ratio(observed: float, expected: float, support: float) -> float:
    """The log-likelihood ratio of a Poisson count, if `expected` rests on `support` points."""
    own = observed * math.log(observed / expected) if observed > 0 else 0.0
    return own - (observed + support) * math.log((observed + support) / (expected + support))


@kernel
def cluster_score(observed: float, expected: float, mass: float) -> float:
    return log_ratio(observed, expected, max(mass, LEAST_SUPPORT)) if observed > expected else 0.0
