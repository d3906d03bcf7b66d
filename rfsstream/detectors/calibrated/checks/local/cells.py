"""Fixed Voronoi cells, each with a learned share of the points and a learned dispersion.

The sample is coarse beside a window of thousands, and knows nothing of how much a place varies. A
cell learns both from every point, so a station that is busy each weekend does not hide the others.
"""

import math

import numpy as np

from rfsstream.detectors.calibrated.checks.local.circles import (
    centre_on,
    measure,
    move_to_mean,
    square_at,
)
from rfsstream.detectors.calibrated.checks.local.constants import (
    CELL_CLIP,
    CELL_DECAY,
    CELL_WARM_UP,
    CELLS,
    DISPERSION_PACE,
    LOADING_PACE,
    OUTLYING,
    RADII,
    SAMPLE_MEMORY,
)
from rfsstream.detectors.calibrated.checks.local.memory import (
    FULL_CELL,
    THIN_CELL,
    TRIAL,
    Scan,
    Stored,
)
from rfsstream.detectors.calibrated.checks.local.sample import to_step
from rfsstream.detectors.calibrated.compiling import Record, Records, kernel

# How many steps of each stored integer make 1.
_ROOT_STEPS, _SUM_STEPS, _LOADING_STEPS, _DISPERSION_STEPS = 32_767.0, 8.0, 256.0, 2048.0
_FIRST_WINDOWS = 4  # their errors are mostly those of the shares


@kernel
def _is_placed(cells: Record) -> bool:
    return bool(cells.windows > 0 and cells.points > 0)


@kernel
def _dispersion(cells: Record, k: int) -> float:
    return math.expm1(cells.dispersions[k] / _DISPERSION_STEPS)


@kernel
def _nearest_anchor(stored: Stored, circle: Record, anchors: int) -> float:
    """The squared distance to the nearest of the first anchors, other than one at the centre."""
    nearest = math.inf
    for k in range(anchors):
        square = 0.0
        for j in range(len(stored.axes)):
            square += (float(stored.axes[j].anchors[k]) - circle.centre[j]) ** 2
        if square > 0 or anchors < CELLS:
            nearest = min(nearest, square)
    return nearest


@kernel
def _place(stored: Stored, scan: Scan) -> None:
    """Anchor the cells on distinct sample points. With too few of those, some cells stay empty."""
    trial, placed, cells = scan.circles[TRIAL], 0, stored.cells
    for i in range(len(scan.sample_squares)):
        centre_on(trial, scan.sample, i)
        if placed < CELLS and _nearest_anchor(stored, trial, placed) > square_at(0, 1):
            for j in range(len(stored.axes)):
                for k in range(placed, CELLS):
                    stored.axes[j].anchors[k] = scan.sample[j, i]
            placed += 1
    for k in range(CELLS):
        cells.roots[k] = to_step(_ROOT_STEPS / math.sqrt(CELLS))
        cells.dispersions[k] = cells.loadings[k] = cells.sums[k] = 0
    cells.windows, cells.points = 1.0, 1.0


@kernel
def _count(stored: Stored, scan: Scan) -> None:
    trial, nearest, squares, labels = scan.circles[TRIAL], scan.nearest, scan.squares, scan.labels
    for i in range(len(squares)):
        nearest[i], labels[i] = math.inf, 0.0
    for k in range(CELLS):
        for j in range(len(stored.axes)):
            trial.centre[j] = stored.axes[j].anchors[k]
        measure(scan.points, trial, squares)
        label, scan.tallies[k].observed = np.float32(k), 0.0
        for i in range(len(squares)):
            labels[i] = label if squares[i] < nearest[i] else labels[i]
            nearest[i] = min(nearest[i], squares[i])
    for i in range(len(squares)):
        scan.tallies[int(labels[i])].observed += 1


@kernel
def _fit_factor(cells: Record, tallies: Records, size: float) -> tuple[float, float]:
    """The posterior mean and variance of the window's factor. Outlying cells count less."""
    factor, precision = 0.0, 1.0
    for is_robust in range(2):
        total, precision = 0.0, 1.0
        for k in range(CELLS):
            tally, loading = tallies[k], size * cells.loadings[k] / _LOADING_STEPS
            variance = tally.variance + is_robust * (tally.error - factor * loading) ** 2 / OUTLYING
            total += loading * tally.error / variance
            precision += loading**2 / variance
        factor = total / precision
    return factor, 1 / precision


@kernel
def _size(cells: Record, count: int) -> float:
    """What a change of shares does to the errors, beside what it does in a usual window."""
    return math.sqrt(count * cells.windows / cells.points)


@kernel
def scan_cells(stored: Stored, scan: Scan, is_alarming: bool) -> None:
    """Add the window to a copy of each cell's sum of residuals, and score each side's largest."""
    cells, circles, count = stored.cells, scan.circles, len(scan.squares)
    circles[FULL_CELL].score = circles[THIN_CELL].score = (
        0.0 if cells.windows > CELL_WARM_UP else math.nan
    )
    if not _is_placed(cells):
        return
    _count(stored, scan)
    size = _size(cells, count)
    for k in range(CELLS):
        tally = scan.tallies[k]
        tally.expected = count * (cells.roots[k] / _ROOT_STEPS) ** 2
        # Anscombe's residual, whose variance is 1 for all but small Poisson counts.
        tally.error = 2 * (math.sqrt(tally.observed + 0.375) - math.sqrt(tally.expected + 0.375))
        tally.variance = 1 + size * max(_dispersion(cells, k), 0.0)
    factor, _ = _fit_factor(cells, scan.tallies, size)
    found = usual = 1.0
    for k in range(CELLS):
        tally = scan.tallies[k]
        tally.residual = tally.error - factor * size * cells.loadings[k] / _LOADING_STEPS
        found += min(tally.residual**2 / tally.variance, OUTLYING)
        usual += min(tally.expected, 1.0)
    # A day on which every cell is off, such as a holiday, says little about any one of them.
    common = max(found / usual, 1.0)
    for k in range(CELLS):
        tally, total = scan.tallies[k], cells.sums[k] / _SUM_STEPS
        z = min(max(tally.residual / math.sqrt(common * tally.variance), -CELL_CLIP), CELL_CLIP)
        # When a change that has alarmed ends, its evidence must not prolong the incident.
        has_ended = z * total < (1 - CELL_DECAY) / 2 * total**2
        total = z if is_alarming and has_ended else CELL_DECAY * total + z
        tally.total = total if cells.windows > CELL_WARM_UP else 0.0
        best = circles[FULL_CELL if total > 0 else THIN_CELL]
        score = (1 - CELL_DECAY**2) * total**2 / 2
        if score > best.score and z * total > 0:
            best.score, best.mass = score, k


@kernel
def learn_cells(stored: Stored, scan: Scan, is_usual: bool) -> None:
    cells, count = stored.cells, len(scan.squares)
    if not _is_placed(cells):
        _place(stored, scan)
        return
    for k in range(CELLS):
        cells.sums[k] = min(max(to_step(scan.tallies[k].total * _SUM_STEPS), -127.0), 127.0)
    if not is_usual:
        return
    size, kept = _size(cells, count), 1 - 1 / SAMPLE_MEMORY
    factor, doubt = _fit_factor(cells, scan.tallies, size)
    is_young = cells.windows <= CELL_WARM_UP
    cells.windows, cells.points = kept * cells.windows + 1, kept * cells.points + count
    for k in range(CELLS):
        tally, loading = scan.tallies[k], cells.loadings[k] / _LOADING_STEPS
        limit = math.inf if is_young else CELL_CLIP * math.sqrt(tally.variance)
        residual = min(max(tally.residual, -limit), limit)
        root = math.sqrt(tally.expected + 0.375) + (tally.error - tally.residual + residual) / 2
        change = max(root, 0.375**0.5) ** 2 - 0.375 - tally.expected
        share = max(tally.expected / count + change / cells.points, 0.0)
        cells.roots[k] = to_step(math.sqrt(share) * _ROOT_STEPS)
        if cells.windows <= _FIRST_WINDOWS:
            cells.loadings[k] = to_step(tally.error / 2 * _LOADING_STEPS)  # EM cannot start from 0
            continue
        # A step of online EM. It starts far from the answer, so it forgets faster than a mean.
        gradient = size * (residual * factor - size * loading * doubt)
        loading += gradient / (cells.windows / LOADING_PACE + (size * factor) ** 2)
        cells.loadings[k] = to_step(loading * _LOADING_STEPS)
        excess, dispersion = residual**2 - min(tally.expected, 1.0), _dispersion(cells, k)
        dispersion += (excess - dispersion) * min(DISPERSION_PACE / (cells.windows - 2), 1.0)
        cells.dispersions[k] = to_step(math.log1p(max(dispersion, -0.9)) * _DISPERSION_STEPS)


@kernel
def outline_cell(stored: Stored, scan: Scan, circle: Record) -> None:
    """Make a circle of the scored cell: around its points if they are too many, else inside it."""
    k, features = int(circle.mass), len(stored.axes)
    circle.observed, circle.expected = scan.tallies[k].observed, scan.tallies[k].expected
    for j in range(features):
        circle.centre[j] = stored.axes[j].anchors[k]
    square = min(_nearest_anchor(stored, circle, CELLS) / 4, square_at(RADII - 1, features))
    if circle.observed > circle.expected:
        circle.square, square = 1.0, 0.0
        for i in range(len(scan.squares)):
            scan.squares[i] = scan.labels[i] != k
        move_to_mean(circle, scan.points, scan.squares, 0.0)
        measure(scan.points, circle, scan.squares)
        for i in range(len(scan.squares)):
            square = max(square, 1.01 * scan.squares[i] * (scan.labels[i] == k))
    circle.square = max(square, square_at(0, features))
