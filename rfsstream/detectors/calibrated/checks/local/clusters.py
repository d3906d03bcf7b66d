"""The scan for circles that hold too many of the window's points."""

from rfsstream.detectors.calibrated.checks.local.circles import (
    centre_on,
    cluster_score,
    measure,
    move_to_mean,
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
from rfsstream.detectors.calibrated.checks.local.memory import (
    FIRST_CLUSTER,
    TIGHT,
    TRIAL,
    WIDE,
    Scan,
)
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel


@kernel
def _try_radii(scan: Scan, circle: Record) -> None:
    """Give the circle its best tight radius, and note any wide one that is the best so far."""
    features, count = scan.points.shape
    each = (count - 1) / len(scan.sample_squares)  # the other points that a sample point stands for
    measure(scan.points, circle, scan.squares)
    others = 1.0  # one point has chosen the centre, and is no evidence
    for level in range(RADII - 1, -1, -1):
        if others:
            others = max(within(scan.squares, square_at(level, features)) - 1.0, 0.0)
        scan.counts[level] = others
    circle.score = inner = 0.0
    for level in range(RADII):
        others = scan.counts[level]
        if others == inner:
            continue
        if not inner:
            smooth_masses(scan, circle, level)
        inner, mass = others, scan.masses[level]
        best, expected = circle if level < TIGHT_RADII else scan.circles[WIDE], each * mass
        if level < TIGHT_RADII:  # where all around is fuller than usual, more is expected
            outer = level + SURROUNDINGS
            found = scan.counts[outer] - others
            usual = each * (scan.sample_counts[outer] - scan.sample_counts[level])
            expected *= max((found + SURROUNDINGS_PRIOR) / (usual + SURROUNDINGS_PRIOR), 1.0)
        # Half of Pearson's statistic bounds the score, and needs no logarithm.
        if others <= expected or (others - expected) ** 2 <= 2 * expected * best.score:
            continue
        score = cluster_score(others, expected, mass)
        if score > best.score:
            best.score, best.square, best.mass = score, square_at(level, features), mass
            best.observed, best.expected = others, expected
            for j in range(features):
                best.centre[j] = circle.centre[j]


@kernel
def scan_clusters(scan: Scan, order: Records) -> None:
    """Centre circles on the window's points. Each centre's best tight circle is a candidate."""
    circles, count = scan.circles, len(order)
    centres = min(count, MOST_CENTRES)
    circles[TIGHT].score = circles[WIDE].score = 0.0
    for index in range(centres):
        circle = circles[FIRST_CLUSTER + index]
        centre_on(circle, scan.points, order[(2 * index + 1) * count // (2 * centres)])
        _try_radii(scan, circle)
        if circle.score > circles[TIGHT].score:
            circles[TIGHT] = circle
    if circles[TIGHT].score > 0:  # a small cluster may have no point near its middle
        circles[TRIAL] = circles[TIGHT]
        measure(scan.points, circles[TRIAL], scan.squares)
        move_to_mean(circles[TRIAL], scan.points, scan.squares, 0.0)
        _try_radii(scan, circles[TRIAL])
        if circles[TRIAL].score > circles[TIGHT].score:
            circles[TIGHT] = circles[TRIAL]
