"""The scan for circles that hold too few of the window's points."""

import math

from rfsstream.detectors.calibrated.checks.local.circles import (
    centre_on,
    log_ratio,
    measure,
    move_to_mean,
    square_at,
    within,
)
from rfsstream.detectors.calibrated.checks.local.constants import (
    FEWEST_FOR_GAPS,
    MOST_CENTRES,
    RADII,
    REFINED_GAPS,
    TIGHT_RADII,
)
from rfsstream.detectors.calibrated.checks.local.memory import FIRST_GAP, GAP, TRIAL, Scan
from rfsstream.detectors.calibrated.compiling import Record, kernel

_MARGIN = 0.98  # a site's past points may be stored a step or two from its present ones
_LADDER_EVERY = 4  # circles that are thinly filled, and not empty, are tried at fewer centres
_MOVES = 4


@kernel
def _try_radius(scan: Scan, circle: Record, square: float) -> None:
    count, held = len(scan.squares), len(scan.sample_squares)
    observed, mass = within(scan.squares, square), within(scan.sample_squares, square)
    expected = count * mass / (held + 1)
    if observed < expected:
        score = log_ratio(float(observed), expected, float(mass))
        score += log_ratio(float(count - observed), count - expected, held + 1.0 - mass)
        if score > circle.score:
            circle.score, circle.square, circle.mass = score, square, mass
            circle.observed, circle.expected = observed, expected


@kernel
def _try_empty(scan: Scan, circle: Record) -> None:
    """The widest circle about this centre that holds none of the window's points."""
    measure(scan.points, circle, scan.squares)
    measure(scan.sample, circle, scan.sample_squares)
    nearest = math.inf
    for i in range(len(scan.squares)):
        nearest = min(nearest, scan.squares[i])
    circle.score = 0.0
    if nearest > square_at(0, len(scan.points)):
        _try_radius(scan, circle, _MARGIN * nearest)


@kernel
def _refine(scan: Scan, index: int) -> None:
    """Move a circle towards the sample points that it holds, for as long as that improves it."""
    circles = scan.circles
    trial = circles[TRIAL]
    circles[TRIAL] = circles[index]
    measure(scan.sample, trial, scan.sample_squares)
    for _ in range(_MOVES):
        trial.square *= 1.2
        move_to_mean(trial, scan.sample, scan.sample_squares, 0.0)
        _try_empty(scan, trial)
        if not trial.score > circles[index].score:
            return
        circles[index] = trial


@kernel
def scan_gaps(scan: Scan, turn: int) -> None:
    """Centre circles on sample points, taken in turn."""
    features, count = scan.points.shape
    circles, held = scan.circles, len(scan.sample_squares)
    centres = min(count, MOST_CENTRES)
    circles[GAP].score = 0.0 if count >= FEWEST_FOR_GAPS else math.nan
    if count < FEWEST_FOR_GAPS:
        return
    for index in range(centres):
        circle = circles[FIRST_GAP + index]
        centre_on(circle, scan.sample, (turn * centres + index) % held)
        _try_empty(scan, circle)
        if index < centres // _LADDER_EVERY:
            for level in range(TIGHT_RADII, RADII):
                _try_radius(scan, circle, square_at(level, features))
    for _ in range(REFINED_GAPS):
        best = FIRST_GAP
        for index in range(FIRST_GAP, FIRST_GAP + centres):
            best = index if circles[index].score > circles[best].score else best
        if circles[best].score > 0:
            _refine(scan, best)
        if circles[best].score > circles[GAP].score:
            circles[GAP] = circles[best]
        circles[best].score = 0.0
