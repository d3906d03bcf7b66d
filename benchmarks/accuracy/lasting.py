"""The small alphas that fleets use: how often keys alarm, and what lasting changes they catch."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.accuracy import forest
from benchmarks.accuracy.measures import incident_starts
from benchmarks.accuracy.simulated import IN_CONTROL, Process
from benchmarks.accuracy.streams import Streams, p_values
from benchmarks.accuracy.summaries import summaries
from rfsstream.stats.arrays import Floats

MONTHLY_ALPHA = 2.3e-5  # one false alarm in 30 days of minutes
SMALL_ALPHA = 1e-4
WITHIN = 10  # windows

POISSON, BURSTY = Process("Gaussian", 100, 2), Process("Gaussian", 100, 2, dispersion=1 / 25)
# The process, the windows before the change, and its factor on the count and shift of one feature.
CHANGES = (
    (POISSON, 200, 0.5, 0.0),
    (POISSON, 200, 2.0, 0.0),
    (POISSON, 200, 1.0, 1.0),
    (BURSTY, 200, 0.3, 0.0),
    (BURSTY, 200, 2.0, 0.0),
    (BURSTY, 2000, 0.5, 0.0),
)
MOVING = tuple(
    replace(process, level=level)
    for level in ("AR(1) level", "trend")
    for process in (Process("Gaussian", 100, 2), Process("Gaussian", 10, 2))
)
PLAIN_BURSTY = Process("Gaussian", 20, 2, dispersion=0.2)
AT_SMALL_ALPHA = (*IN_CONTROL, PLAIN_BURSTY, *MOVING)

_FOREST_KEYS, _FOREST_NORMAL_WINDOWS = 30, 2000


def with_change(
    process: Process, history: int, factor: float, shift: float, keys: int, rng: np.random.Generator
) -> Streams:
    streams = process.draw(keys, history + WITHIN, rng, np.repeat([1, factor], [history, WITHIN]))
    streams.values[streams.window_of_row() >= history, 0] += shift
    return streams


def share_caught(streams: Streams) -> float:
    return float((p_values(streams, MONTHLY_ALPHA)[:, -WITHIN:] < MONTHLY_ALPHA).any(axis=1).mean())


def lasting_changes(rng: np.random.Generator, peers: bool) -> Iterator[tuple[str, ...]]:
    thresholds = {
        process: _forest_threshold(process, rng) for process in (POISSON, BURSTY) if peers
    }
    for process, history, factor, shift in CHANGES:
        streams = with_change(process, history, factor, shift, 300 if history < 1000 else 100, rng)
        theirs = "not run"
        if peers:
            highest = _forest_scores(streams, _FOREST_KEYS)[:, -WITHIN:].max(axis=1)
            theirs = f"{(highest > thresholds[process]).mean():.0%}"
        change = f"a shift of {shift:g}σ" if shift else f"× {factor:g}"
        yield (str(process), f"{history:,}", change, f"{share_caught(streams):.0%}", theirs)


def times_alpha(process: Process, keys: int, windows: int, rng: np.random.Generator) -> float:
    """False incidents for each scored window, over alpha. Keys take turns, to save memory."""
    incidents = scored = 0
    for _ in range(keys):
        p = p_values(process.draw(1, windows, rng), SMALL_ALPHA)
        incidents += incident_starts(p < SMALL_ALPHA).sum()
        scored += np.isfinite(p).sum()
    return float(incidents / scored / SMALL_ALPHA)


def small_alpha(rng: np.random.Generator, windows: int) -> Iterator[tuple[str, ...]]:
    for process, own in zip(AT_SMALL_ALPHA, rng.spawn(len(AT_SMALL_ALPHA)), strict=True):
        rate = times_alpha(process, 100, windows // 100, own)
        yield (str(process), f"{rate:.2f}")


def _forest_scores(streams: Streams, keys: int) -> Floats:
    return np.array(forest.scores([frame.to_numpy() for frame in summaries(streams, keys)]))


def _forest_threshold(process: Process, rng: np.random.Generator) -> float:
    scores = _forest_scores(process.draw(_FOREST_KEYS, _FOREST_NORMAL_WINDOWS, rng), _FOREST_KEYS)
    return float(np.quantile(scores[:, 200:], 1 - MONTHLY_ALPHA))
