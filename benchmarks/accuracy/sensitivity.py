"""How far the figures depend on where a stream starts, and on the check `local`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy import lasting, nab, plants, real
from benchmarks.accuracy.local import WITHOUT_LOCAL
from benchmarks.accuracy.measures import alarm_rate, f1, incident_rate, incident_starts
from benchmarks.accuracy.simulated import HISTORY, PAPER_SCENARIOS, changed
from benchmarks.accuracy.streams import Streams, p_values

STARTS = 14  # days, so that each day of the week is the first twice

_KEYS = 1000
_TAXI_ALPHA, _TAXI_WINDOWS_A_DAY = 0.001, 48

Variant = Callable[[Streams], Streams]


def _from(streams: Streams, start: int) -> Streams:
    return streams.part(start, streams.sizes.size)


def _spread(name: str, values: Sequence[float], style: str) -> tuple[str, ...]:
    return (name, *(format(f(values), style) for f in (np.mean, np.min, np.max)))


def later_starts(data: Path, rng: Generator) -> Iterator[tuple[str, ...]]:
    """The figures that rest on few windows, with each of the first days as the key's first."""
    bikes = next(real.planting_set(data)).streams
    rises = plants.make_plants(bikes, plants.scaled(plants.FACTORS[0], rng))
    caught = [
        plants.share_caught(_from(bikes, start), [(at - start, each) for at, each in rises])
        for start in range(STARTS)
    ]
    yield _spread("bikes, daily: × 1.5 caught", caught, ".0%")

    episodes = np.zeros(STARTS)
    for recording in real.accuracy_set(data):
        found = [p_values(_from(recording.streams, start))[0] for start in range(STARTS)]
        for start, p in enumerate(found):
            episodes[start] += sum((p[m[start:]] < 0.01).any() for m in recording.episode_masks())
        yield _spread(f"{recording.name}: incidents", [*map(incident_rate, found)], ".2%")
    yield _spread("episodes found, of 22", episodes.tolist(), ".3g")

    taxi, outside = real.taxi(data), []
    unlabelled = ~np.any(taxi.episode_masks(), axis=0)
    for start in range(0, STARTS * _TAXI_WINDOWS_A_DAY, _TAXI_WINDOWS_A_DAY):
        alarms = p_values(_from(taxi.streams, start), _TAXI_ALPHA)[0] < _TAXI_ALPHA
        outside.append(int(incident_starts(alarms)[unlabelled[start:]].sum()))
    yield _spread("taxi: incidents outside the labels", outside, ".2g")


def _both(name: str, measure: Callable[[Variant], float], style: str = ".0%") -> tuple[str, ...]:
    """`measure` must apply the variant to each of its streams."""
    without = measure(lambda streams: replace(streams, settings=WITHOUT_LOCAL))
    return (name, format(without, style), format(measure(lambda streams: streams), style))


def _simulated_rows(rng: Generator) -> Iterator[tuple[str, ...]]:
    lasts = [lasting.with_change(*change, 100, rng) for change in lasting.CHANGES]
    yield _both(
        "lasting changes, the least caught",
        lambda variant: min(lasting.share_caught(variant(each)) for each in lasts),
    )
    scenarios = [
        changed(_KEYS, rng, rate=10, new_rate=rate, shift=shift, history=HISTORY - 1)
        for rate, shift in PAPER_SCENARIOS
    ]

    def mean_f1(variant: Variant) -> float:
        found = (p_values(variant(each)) for each in scenarios)
        scores = [f1(alarm_rate(p[:, -1]), alarm_rate(p[:, HISTORY // 2 : -1])) for p in found]
        return float(np.mean(scores))

    yield _both("F1, on average", mean_f1, ".2f")
    for name, each in (
        ("σ doubled", changed(_KEYS, rng, scale=2)),
        ("σ halved", changed(_KEYS, rng, scale=0.5)),
        ("one point 8σ out", changed(_KEYS, rng, far_point=8)),
    ):
        yield _both(name, lambda variant, each=each: alarm_rate(p_values(variant(each))[:, -1]))


def _real_rows(data: Path, rng: Generator) -> Iterator[tuple[str, ...]]:
    streams = [recording.streams for recording in real.planting_set(data)]
    planted = [
        [plants.make_plants(each, plants.scaled(factor, rng)) for factor in plants.FACTORS]
        for each in streams
    ]

    def caught(variant: Variant, factor: int, first: int = len(streams)) -> float:
        pairs = zip(streams[:first], planted, strict=False)
        return float(np.mean([plants.share_caught(variant(s), own[factor]) for s, own in pairs]))

    yield _both("× 1.5, on average", lambda variant: caught(variant, 0))
    yield _both("× 1.5 in the daily bikes", lambda variant: caught(variant, 0, first=1))
    yield _both("× 0.5, on average", lambda variant: caught(variant, 1))
    labelled, files = list(real.accuracy_set(data)), nab.recordings(data)

    def episodes(variant: Variant) -> float:
        found = ((p_values(variant(r.streams))[0] < 0.01, r.episode_masks()) for r in labelled)
        return sum(alarms[mask].any() for alarms, masks in found for mask in masks)

    def nab_score(variant: Variant) -> float:
        own = [replace(file, streams=variant(file.streams)) for file in files]
        return max(nab.total_score(own, nab.our_alarms(own, alpha))[0] for alpha in nab.ALPHAS)

    yield _both("episodes found, of 22", episodes, "d")
    yield _both("NAB", nab_score, ".1f")


def without_local(data: Path, rng: Generator) -> Iterator[tuple[str, ...]]:
    """What the other figures lose to the share of alpha that `local` takes."""
    yield from _real_rows(data, rng)
    yield from _simulated_rows(rng)
