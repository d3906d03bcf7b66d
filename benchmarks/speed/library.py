"""`Monitor`, with no broker: beside other Python code, and with each detector."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sized
from functools import partial
from itertools import starmap
from typing import Any, TypeVar

import numpy as np
from river.anomaly import HalfSpaceTrees

from benchmarks.speed.events import KEYS, POINTS, WARM_UP
from benchmarks.speed.figures import Figure, Results, Timing, speed_ratios
from benchmarks.speed.peers.scipy_loop import PlainPredictiveCheck
from benchmarks.speed.rig import BenchmarkError, Effort
from rfsstream import Monitor
from rfsstream.detectors.registry import DETECTORS, detector_class
from rfsstream.stats.arrays import Floats

T = TypeVar("T", bound=Sized)

_BATCH = 100_000
_FOLLOWED_KEYS = 10  # a slow peer is given only these keys' events
_FITTED_KEYS, _FITTING_EVENTS = 4, 300


class Patterns:
    """Events of `KEYS` keys in turn, both as arrays and as pairs."""

    def __init__(self, random: np.random.Generator, events: int) -> None:
        self.keys = [f"key-{number % KEYS}" for number in range(events)]
        self.sizes = random.poisson(POINTS, events)
        self.points = random.normal(size=(self.sizes.sum(), 2))
        each = np.split(self.points, self.sizes.cumsum()[:-1])
        self.pairs = list(zip(self.keys, each, strict=True))
        self.followed = np.flatnonzero(np.arange(events) % KEYS < _FOLLOWED_KEYS)


def scipy_loop(effort: Effort) -> Results:
    checks: dict[str, PlainPredictiveCheck] = defaultdict(PlainPredictiveCheck)

    def judge(key: str, points: Floats) -> float:
        return checks[key].observe(points)

    return _beside(effort, "predictive-check", "NumPy and SciPy loop", judge, must_agree=True)


def river(effort: Effort) -> Results:
    # Given the features' ranges, it needs no scaler in front. It scores once a window has passed,
    # so one model, which the warm-up fills, stands for every key's.
    limits = {"count": (0, 3 * POINTS), "x": (-2, 2), "y": (-2, 2)}
    trees = HalfSpaceTrees(limits=limits, seed=0)

    def judge(_: str, points: Floats) -> float:
        x, y = points.mean(axis=0).tolist() if len(points) else (0.0, 0.0)
        features = {"count": len(points), "x": x, "y": y}
        score = trees.score_one(features)
        trees.learn_one(features)
        return score

    return _beside(effort, "calibrated", "river HalfSpaceTrees", judge, must_agree=False)


def _beside(
    effort: Effort,
    detector: str,
    peer: str,
    judge: Callable[[str, Floats], float],
    must_agree: bool,
) -> Results:
    random, of_arrays, of_pairs = np.random.default_rng(0), Monitor(detector), Monitor(detector)
    rounds = []
    for events in [WARM_UP * KEYS] + [effort.sized(_BATCH, KEYS)] * effort.repeats:
        given = Patterns(random, events)
        few = [given.pairs[row] for row in given.followed]
        arrays, ours = _timed(
            partial(of_arrays.observe_arrays, given.keys, given.points, given.sizes)
        )
        pairs, scores = _timed(partial(of_pairs.observe_many, given.pairs))
        plain, theirs = _timed(partial(list, starmap(judge, few)))
        if must_agree and not np.allclose(ours[given.followed], theirs, 1e-6, 1e-9, equal_nan=True):
            raise BenchmarkError(f"{detector} and the {peer} give different p-values")
        if rounds:
            _check_scored(detector, scores)
            if ours.tolist() != [score.p_value for score in scores]:
                raise BenchmarkError("observe_arrays and observe_many give different p-values")
        rounds.append((arrays, pairs, plain))
    by_arrays, by_pairs, by_peer = map(list, zip(*rounds[1:], strict=True))
    fastest, fullest = f"`{detector}`, `observe_arrays`", f"`{detector}`, `observe_many`"
    return Results(
        [
            Figure(f"{fastest} ÷ {peer}", speed_ratios(by_arrays, by_peer), "×"),
            Figure(f"{fullest} ÷ {peer}", speed_ratios(by_pairs, by_peer), "×"),
        ],
        {fastest: by_arrays, fullest: by_pairs, peer: by_peer},
    )


def detectors(effort: Effort) -> Results:
    """Each detector's cost through `observe_many`, once its keys are warm or fitted."""
    results, random = Results(), np.random.default_rng(0)
    cases = [(name, kind) for name in DETECTORS for kind in detector_class(name).kinds]
    for name, kind in cases:
        monitor, series = Monitor(name), 2 if name == "count-chart" else 1
        monitor.observe_many(_events(random, kind, series, _FITTED_KEYS * _FITTING_EVENTS))
        timings = results.timings[f"`{name}` on {kind}, {_FITTED_KEYS} keys"] = []
        for _ in range(effort.repeats):
            events = _events(random, kind, series, effort.sized(4000, 100))
            timing, scores = _timed(partial(monitor.observe_many, events))
            _check_scored(name, scores)
            timings.append(timing)
    return results


def _events(
    random: np.random.Generator, kind: str, series: int, events: int
) -> list[dict[str, Any]]:
    grid = np.linspace(-3, 3, 50)
    draw = {
        "points": lambda: random.normal(6, 1, (random.poisson(POINTS), 2)),
        "counts": lambda: random.poisson(POINTS * random.gamma(4, 1 / 4), series),
        "density": lambda: np.exp(
            -(((grid - random.normal(0, 0.1)) / random.normal(1, 0.05)) ** 2)
        ),
    }[kind]
    return [{"key": f"key-{number % _FITTED_KEYS}", kind: draw()} for number in range(events)]


def _timed(work: Callable[[], T]) -> tuple[Timing, T]:
    cpu, wall = time.process_time(), time.perf_counter()
    results = work()
    return Timing(len(results), time.process_time() - cpu, time.perf_counter() - wall), results


def _check_scored(detector: str, scores: Iterable[Any]) -> None:
    for score in scores:
        if getattr(score, "status", None) != "scored":
            raise BenchmarkError(f"{detector} did not score an event: {score}")
