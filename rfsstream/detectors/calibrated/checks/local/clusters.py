"""The scan for circles that hold too many of the window's points."""

from rfsstream.detectors.calibrated.checks.local.circles import (
    centre_on,
    cluster_score,
    measure,
    smooth_masses,
    square_at,
    within,
)
from rfsstream.detectors.calibrated.checks.local.constants import (
    MOST_CENTRES,
    RADII,
    SURROUNDINGS,
    SURROUNDINGS_PRIOR,
    TIGHT_RADII,
)
from rfsstream.detectors.calibrated.checks.local.memory import FIRST_CLUSTER, TIGHT, WIDE, Scan
from rfsstream.detectors.calibrated.compiling import Records, kernel


@kernel
def scan_clusters(scan: Scan, order: Records) -> None:
    """Centre circles on the window's points. Each centre's best tight circle is a candidate."""
    features, count = scan.points.shape
    circles, centres = scan.circles, min(count, MOST_CENTRES)
    each = (count - 1) / len(scan.sample_squares)  # the other points that a sample point stands for
    circles[TIGHT].score = circles[WIDE].score = 0.0
    for index in range(centres):
        circle = circles[FIRST_CLUSTER + index]
        circle.score = 0.0
        centre_on(circle, scan.points, order[(2 * index + 1) * count // (2 * centres)])
        measure(scan.points, circle, scan.squares)
        others = 1.0
        for level in range(RADII - 1, -1, -1):
            others = within(scan.squares, square_at(level, features)) - 1.0 if others else 0.0
            scan.counts[level] = others
        inner, is_smoothed = 0.0, False
        for level in range(RADII):
            square, others = square_at(level, features), scan.counts[level]
            if others == inner:
                continue
            if not is_smoothed:
                smooth_masses(scan, circle, level)
            inner, is_smoothed, mass = others, True, scan.masses[level]
            best, expected = circle if level < TIGHT_RADII else circles[WIDE], each * mass
            if level < TIGHT_RADII:  # where all around is fuller than usual, more is expected
                outer = level + SURROUNDINGS
                found, usual = (
                    scan.counts[outer] - others,
                    each * (scan.sample_counts[outer] - scan.sample_counts[level]),
                )
                expected *= max((found + SURROUNDINGS_PRIOR) / (usual + SURROUNDINGS_PRIOR), 1.0)
            # Half of Pearson's statistic bounds the score, and needs no logarithm.
            if others <= expected or (others - expected) ** 2 <= 2 * expected * best.score:
                continue
            score = cluster_score(others, expected, mass)
            if score > best.score:
                best.score, best.square, best.mass = score, square, mass
                best.observed, best.expected = others, expected
                for j in range(features):
                    best.centre[j] = circle.centre[j]
        if circle.score > circles[TIGHT].score:
            circles[TIGHT] = circle
