"""Changes in where points fall, and the scenes that they are planted in.

σ is the root mean square of the features' standard deviations; in real data, each feature's own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rfsstream.stats.arrays import Floats

DARK_SHARE = 0.15

_BLOBS = np.array([[-1.3, -0.9], [-0.9, 1.2], [0.1, -0.1], [1.2, 1.1], [1.1, -1.3]])
_BLOB_WIDTHS = np.array([0.15, 0.2, 0.25, 0.3, 0.35])


def _ball(count: int, rng: Generator) -> Floats:
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.sqrt(rng.random((count, 1))) * np.column_stack([np.cos(angles), np.sin(angles)])


def _gaussian(count: int, rng: Generator) -> Floats:
    return rng.standard_normal((count, 2))


def _blobs(count: int, rng: Generator) -> Floats:
    which = rng.integers(len(_BLOBS), size=count)
    return _BLOBS[which] + _BLOB_WIDTHS[which, None] * _gaussian(count, rng)


def _correlated(count: int, rng: Generator, correlation: float = 0.6) -> Floats:
    return _gaussian(count, rng) @ np.array([[1, correlation], [0, np.sqrt(1 - correlation**2)]])


class Scene(NamedTuple):
    name: str
    rate: float
    draw: Callable[[int, Generator], Floats]
    sigma: float = 1.0

    def patterns(self, windows: int, rng: Generator) -> list[Floats]:
        sizes = rng.poisson(self.rate, windows)
        return np.split(self.draw(sizes.sum(), rng), np.cumsum(sizes)[:-1])


DISC = Scene("uniform disc, rate 100", 100, _ball, 0.5)
GAUSSIAN = Scene("Gaussian, rate 30", 30, _gaussian)
BLOBS = Scene("five blobs, rate 100", 100, _blobs, 1.05)
CORRELATED = Scene("Gaussian, rate 30", 30, _correlated)

# From a scene: the changed patterns, and the centre of the change if it has one.
Change = Callable[[Scene, Generator], tuple[list[Floats], Floats | None]]


def _replaced(pattern: Floats, planted: Floats) -> Floats:
    return np.concatenate([pattern[len(planted) :], planted])


def cluster(points: int, windows: int = 1) -> Change:
    """So many of each window's points move to within 0.1σ of one place."""

    def change(scene: Scene, rng: Generator) -> tuple[list[Floats], Floats]:
        centre, radius = scene.draw(1, rng)[0], 0.1 * scene.sigma
        usual = scene.patterns(windows, rng)
        return [_replaced(p, centre + radius * _ball(points, rng)) for p in usual], centre

    return change


def dark(windows: int = 1) -> Change:
    """The points of a circle fall elsewhere."""

    def change(scene: Scene, rng: Generator) -> tuple[list[Floats], Floats]:
        centre, pool = scene.draw(1, rng)[0], scene.draw(10_000, rng)
        distances = np.linalg.norm(pool - centre, axis=1)
        outside = pool[distances > np.quantile(distances, DARK_SHARE)]
        return np.split(outside, np.cumsum(rng.poisson(scene.rate, windows)))[:-1], centre

    return change


def scratch(scene: Scene, rng: Generator) -> tuple[list[Floats], None]:
    """Twelve points move onto a line 1.5σ long."""
    angle, along = rng.uniform(0, np.pi), rng.uniform(-0.75, 0.75, (12, 1)) * scene.sigma
    line = scene.draw(1, rng) + along * [np.cos(angle), np.sin(angle)]
    return [_replaced(scene.patterns(1, rng)[0], line)], None


def ring(scene: Scene, rng: Generator) -> tuple[list[Floats], None]:
    """With a standard Gaussian's mean and variance, and a width of 0.2σ."""
    points = _gaussian(rng.poisson(scene.rate), rng)
    radii = rng.normal(1.4, 0.2, (len(points), 1))
    return [radii * points / np.linalg.norm(points, axis=1, keepdims=True)], None


def reversed_correlation(scene: Scene, rng: Generator) -> tuple[list[Floats], None]:
    return [_correlated(rng.poisson(scene.rate), rng, -0.6)], None


CASES: tuple[tuple[str, Scene, Change], ...] = (
    *(("8 points within 0.1σ", scene, cluster(8)) for scene in (DISC, GAUSSIAN, BLOBS)),
    *(("3 such points a window, within 7", scene, cluster(3, 7)) for scene in (DISC, GAUSSIAN)),
    ("15% goes dark", DISC, dark()),
    ("15% stays dark, within 7", DISC, dark(7)),
    ("a scratch of 12 points", GAUSSIAN, scratch),
    ("a ring", GAUSSIAN, ring),
    ("correlation from 0.6 to −0.6", CORRELATED, reversed_correlation),
)


def _sites(count: int) -> Callable[[int, Generator], Floats]:
    rng = np.random.default_rng(count)
    places, weights = _gaussian(count, rng), rng.gamma(2, size=count)
    return lambda _, rng: np.repeat(places, rng.poisson(100 * weights / weights.sum()), axis=0)


def _commuting(window: int, rng: Generator) -> Floats:
    """Each day, two blobs take turns at being the busier."""
    share = 0.5 + 0.4 * np.sin(2 * np.pi * window / 24)
    points = 0.5 * _gaussian(rng.poisson(100), rng)
    return points + np.where(rng.random((len(points), 1)) < share, 1, -1)


def _market(window: int, rng: Generator) -> Floats:
    """Every seventh window, a fifth of the points gather in one place."""
    gathered = 0.7 + 0.1 * _gaussian(rng.poisson(20 * (window % 7 == 0)), rng)
    return _replaced(_gaussian(rng.poisson(100), rng), gathered)


def _moving(window: int, rng: Generator) -> Floats:
    return _blobs(rng.poisson(100), rng) + np.array([window / 1000, 0])


# Scenes at rate 100 that are normal but awkward: each window's pattern, and the season's length.
AWKWARD: dict[str, tuple[Callable[[int, Generator], Floats], int | None]] = {
    "5 fixed sites": (_sites(5), None),
    "40 fixed sites": (_sites(40), None),
    "1,000 fixed sites": (_sites(1000), None),
    "two blobs that take turns each day": (_commuting, 24),
    "a weekly gathering": (_market, 7),
    "five blobs that move 1σ in 1,000 windows": (_moving, None),
}


def extra_copies(patterns: list[Floats], rng: Generator) -> list[Floats]:
    """3√n more points in each pattern, just where one of the first pattern's lies."""
    place = rng.choice(patterns[0])
    return [np.vstack([p, np.tile(place, (round(3 * len(p) ** 0.5), 1))]) for p in patterns]


def extra_cluster(points: Floats, patterns: list[Floats], rng: Generator) -> list[Floats]:
    """3√n more points in each pattern, with 0.05σ, about one of the stream's points."""
    centre, width = rng.choice(points), 0.05 * points.std(axis=0)
    extra = (centre + width * _gaussian(round(3 * len(p) ** 0.5), rng) for p in patterns)
    return [np.concatenate(pair) for pair in zip(patterns, extra, strict=True)]


def dark_region(points: Floats, patterns: list[Floats], rng: Generator) -> list[Floats]:
    """The points in a circle that holds 15% of the stream's are lost."""
    centre, sigma = rng.choice(points), points.std(axis=0)
    usual = points[:: -(-len(points) // 5000)]
    radius = np.quantile(np.linalg.norm((usual - centre) / sigma, axis=1), DARK_SHARE)
    return [p[np.linalg.norm((p - centre) / sigma, axis=1) > radius] for p in patterns]
