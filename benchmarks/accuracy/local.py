"""How well the default detector finds and locates local changes, beside a space-time scan."""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy import real
from benchmarks.accuracy.local_cases import (
    AWKWARD,
    CASES,
    Change,
    Scene,
    dark_region,
    extra_cluster,
    extra_copies,
)
from benchmarks.accuracy.measures import alarm_rate
from benchmarks.accuracy.plants import ALPHA, Plant, make_plants, share_caught
from benchmarks.accuracy.scan import Scan
from benchmarks.accuracy.simulated import Process
from benchmarks.accuracy.streams import Streams, detector_for, observe, p_values
from rfsstream.detectors.calibrated import Calibrated
from rfsstream.detectors.contract import EXPECTED, OBSERVED
from rfsstream.stats.arrays import Floats

HISTORY = 300
# From the Northern California catalogue: longitude and latitude.
MAINSHOCKS = {"1989-10-18": (-121.880, 37.036), "1992-04-25": (-124.229, 40.335)}

_KEYS, _PLANTS_A_KEY = 100, 5
_KEYS_FOR_SCAN, _USUAL_WINDOWS = 20, 100
_NAMES = [check.name for check in Calibrated.checks]
WITHOUT_LOCAL = {"checks": [name for name in _NAMES if name != "local"]}
_KM_A_DEGREE = 111.2


class Outcome(NamedTuple):
    alarm_rate: float  # over the last windows of the history
    caught: float
    located: float  # the share of first alarms whose region holds the planted centre


def _streams(keys: Sequence[list[Floats]]) -> Streams:
    sizes = np.array([[*map(len, patterns)] for patterns in keys])
    return Streams(np.concatenate([p for patterns in keys for p in patterns]), sizes)


def run_case(scene: Scene, change: Change, rng: Generator, keys: int = _KEYS) -> Outcome:
    history = _streams([scene.patterns(HISTORY, rng) for _ in range(keys)])
    detector, states = detector_for(history, alpha=ALPHA), [b""] * keys
    usual = detector.observe(history.batch(), states).p_value.reshape(keys, HISTORY)
    plants = [change(scene, rng) for _ in range(keys * _PLANTS_A_KEY)]
    found = detector.observe(_streams([p for p, _ in plants]).batch(), states * _PLANTS_A_KEY)
    alarms = found.p_value.reshape(len(plants), -1) < ALPHA
    holds = []
    for index in np.flatnonzero(alarms.any(axis=1)):
        region = found.regions.get(index * alarms.shape[1] + alarms[index].argmax())
        if (planted := plants[index][1]) is not None:
            holds.append(bool(region) and np.linalg.norm((planted - region[0]) / region[1]) <= 1)
    located = float(np.mean(holds)) if holds else np.nan
    return Outcome(alarm_rate(usual[:, -_USUAL_WINDOWS:]), alarms.any(axis=1).mean(), located)


def _usual_scores(scan: Scan, patterns: list[Floats], first: int) -> list[float]:
    return [scan.scores(at, [patterns[at]])[0] for at in range(first, len(patterns))]


def _scan_case(scene: Scene, change: Change, rate: float, rng: Generator) -> float:
    usual, planted = [], []
    for _ in range(_KEYS_FOR_SCAN):
        scan = Scan(patterns := scene.patterns(HISTORY, rng))
        usual += _usual_scores(scan, patterns, HISTORY - _USUAL_WINDOWS)
        planted += [max(scan.scores(HISTORY, change(scene, rng)[0])) for _ in range(10)]
    return float(np.mean(planted > np.quantile(usual, 1 - rate)))


def _percent(share: float, missing: str = "not run") -> str:
    return missing if np.isnan(share) else f"{share:.0%}"


def simulated(rng: Generator, peers: bool) -> Iterator[tuple[str, ...]]:
    for (name, scene, change), own in zip(CASES, rng.spawn(len(CASES)), strict=True):
        rate, caught, located = run_case(scene, change, own)
        theirs = _scan_case(scene, change, rate, own) if peers else np.nan
        shares = _percent(caught), _percent(located, ""), _percent(theirs)
        yield (name, scene.name, f"{rate:.2%}", *shares)


def awkward_stream(name: str, windows: int, rng: Generator) -> Streams:
    draw, season = AWKWARD[name]
    patterns, times = [draw(window, rng) for window in range(windows)], np.arange(float(windows))
    return Streams.of_patterns(patterns, times=times, window=1.0, season=season)


def copies_caught(streams: Streams, rng: Generator) -> float:
    unchanged = make_plants(streams, lambda points: points)
    return share_caught(streams, [(at, extra_copies(patterns, rng)) for at, patterns in unchanged])


def awkward(rng: Generator) -> Iterator[tuple[str, ...]]:
    for name in AWKWARD:
        keys = [awkward_stream(name, 1500, rng) for _ in range(8)]
        rate = alarm_rate(np.concatenate([p_values(streams)[:, HISTORY:] for streams in keys]))
        yield (name, f"{rate:.2%}", _percent(np.mean([copies_caught(s, rng) for s in keys])))


def local_plants(
    streams: Streams, change: Callable[..., list[Floats]], rng: Generator
) -> list[Plant]:
    """The windows of a plant share one place."""
    unchanged = make_plants(streams, lambda points: points)
    return [(at, change(streams.values, patterns, rng)) for at, patterns in unchanged]


def _scan_plants(streams: Streams, plants: list[list[Plant]], rate: float) -> list[float]:
    patterns = np.split(streams.values, streams.offsets[1:-1])
    threshold = np.quantile(_usual_scores(Scan(patterns), patterns, len(patterns) // 5), 1 - rate)
    scans = ((Scan(patterns), each) for each in plants)
    return [np.mean([max(scan.scores(*p)) > threshold for p in each]) for scan, each in scans]


def planted(data: Path, rng: Generator, peers: bool) -> Iterator[tuple[str, ...]]:
    rows = []
    for recording in real.planting_set(data):
        streams = recording.streams
        plants = [local_plants(streams, change, rng) for change in (extra_cluster, dark_region)]
        rate = alarm_rate(p_values(streams, ALPHA))
        ours = [share_caught(streams, each) for each in plants]
        theirs = _scan_plants(streams, plants, rate) if peers else [np.nan] * len(plants)
        rows.append([rate, *np.column_stack([ours, theirs]).ravel()])
        yield (recording.name, f"{rate:.1%}", *map(_percent, rows[-1][1:]))
    rate, *shares = np.mean(rows, axis=0)
    yield ("average", f"{rate:.1%}", *map(_percent, shares))


def mainshocks(data: Path) -> Iterator[tuple[str, ...]]:
    quakes = next(real.accuracy_set(data))
    found = observe(quakes.streams)
    for (day, _), mask in zip(quakes.episodes, quakes.episode_masks(), strict=True):
        if day not in MAINSHOCKS:
            continue
        if (row := int(mask.argmax())) not in found.regions:
            yield (day, "", "", "no region", "")
            continue
        centre, details = found.regions[row][0], found.checks[row, _NAMES.index("local")]
        east, north = np.subtract(centre, MAINSHOCKS[day]) * _KM_A_DEGREE
        distance = np.hypot(east * np.cos(np.radians(centre[1])), north)
        place = f"{centre[0]:.2f}, {centre[1]:.2f}"
        yield (
            day,
            f"{details[OBSERVED]:.0f}",
            f"{details[EXPECTED]:.0f}",
            place,
            f"{distance:.0f}",
        )


def cost(rng: Generator) -> Iterator[tuple[str, ...]]:
    choices = (WITHOUT_LOCAL, {})
    sizes = []
    for points in (10, 100, 1000, 10_000):
        streams, seconds = Process("Gaussian", points, 2).draw(1, 300 + 20_000 // points, rng), []
        batch, sizes = streams.batch(), []
        for settings in choices * 7:
            detector, states = detector_for(streams, settings=settings), [b""]
            start = time.process_time()
            detector.observe(batch, states)
            seconds.append(time.process_time() - start)
            sizes.append(len(states[0]))
        least = np.reshape(seconds, (-1, 2)).min(axis=0) / len(batch)
        yield (f"µs for a window of {points:,} points", *(f"{1e6 * s:.1f}" for s in least))
    yield ("bytes for a key", *(f"{size:,}" for size in sizes[:2]))
