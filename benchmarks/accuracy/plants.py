"""Changes of a few windows, planted in real streams one at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.accuracy import forest, real
from benchmarks.accuracy.streams import Streams, detector_for, p_values
from rfsstream.detectors.contract import Findings
from rfsstream.stats.arrays import Floats

ALPHA, LENGTH = 0.01, 3
FACTORS = (1.5, 0.5)

_PLANTS = 100

Plant = tuple[int, list[Floats]]  # its first window, and the patterns that replace the stream's


def make_plants(streams: Streams, change: Callable[[Floats], Floats]) -> list[Plant]:
    """Evenly spaced over the stream, after its first fifth."""
    windows, offsets = streams.sizes.shape[1], streams.offsets
    starts = np.linspace(windows // 5, windows - LENGTH, _PLANTS).astype(int).tolist()
    return [
        (at, [change(streams.values[a:b]) for a, b in pairwise(offsets[at : at + LENGTH + 1])])
        for at in starts
    ]


def observe_plants(streams: Streams, plants: Sequence[Plant]) -> Iterator[Findings]:
    """Each plant's findings, from the state that the unchanged stream had reached."""
    detector, states, done = detector_for(streams, alpha=ALPHA), [b""], 0
    for start, patterns in plants:
        detector.observe(streams.part(done, start).batch(), states)
        done, original = start, streams.part(start, start + len(patterns))
        sizes = np.array([[len(pattern) for pattern in patterns]])
        planted = replace(original, values=np.concatenate(patterns), sizes=sizes)
        yield detector.observe(planted.batch(), list(states))


def share_caught(streams: Streams, plants: Sequence[Plant]) -> float:
    return float(np.mean([(f.p_value < ALPHA).any() for f in observe_plants(streams, plants)]))


def scaled(factor: float, rng: np.random.Generator) -> Callable[[Floats], Floats]:
    """Drops some of a pattern's points, or repeats some."""

    def change(points: Floats) -> Floats:
        size = int(factor * len(points) + rng.random())
        return np.resize(rng.permutation(points), (size, points.shape[1]))

    return change


def planted_counts(data: Path, rng: np.random.Generator, peers: bool) -> Iterator[tuple[str, ...]]:
    rows = []
    for recording in real.planting_set(data):
        streams = recording.streams
        plants = [make_plants(streams, scaled(factor, rng)) for factor in FACTORS]
        alarms = p_values(streams, ALPHA)[0] < ALPHA
        theirs = np.full(len(FACTORS), np.nan)
        if peers:
            counts = [(at, np.array([*map(len, p)], float)) for each in plants for at, p in each]
            usual, planted = forest.planted_scores(streams.sizes[0].astype(float), counts)
            caught = planted > forest.threshold_like(usual, alarms)
            theirs = caught.reshape(len(FACTORS), -1).mean(axis=1)
        ours = [share_caught(streams, each) for each in plants]
        rows.append([alarms.mean(), *np.column_stack([ours, theirs]).ravel()])
        yield (recording.name, *_shares(rows[-1]))
    yield ("average", *_shares(np.mean(rows, axis=0)))


def _shares(row: Sequence[float]) -> list[str]:
    return [f"{row[0]:.1%}", *(f"{share:.0%}".replace("nan%", "not run") for share in row[1:])]
