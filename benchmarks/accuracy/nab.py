"""The Numenta Anomaly Benchmark: each row is a pattern of one point."""

import gzip
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.accuracy import forest
from benchmarks.accuracy.measures import incident_starts
from benchmarks.accuracy.real import Recording
from benchmarks.accuracy.streams import DAY, Streams, p_values
from rfsstream.stats.arrays import Bools

ALPHAS = (3e-3, 1e-3, 3e-4, 1e-4)

_FALSE_ALARM_COST = 0.11


def recordings(data: Path) -> list[Recording]:
    found = []
    for name, windows in json.loads((data / "nab/windows.json").read_text()).items():
        table = pl.read_csv(
            gzip.decompress((data / f"nab/{name}.gz").read_bytes()), infer_schema=False
        )
        times = table["timestamp"].str.to_datetime().dt.epoch("s").to_numpy().astype(np.float64)
        values = table["value"].cast(pl.Float64).to_numpy()[:, None]
        streams = Streams(values, np.ones((1, len(values)), dtype=np.int64), times=times)
        found.append(Recording(name, streams, tuple(map(tuple, windows))))
    return found


def _detections(alarms: Bools) -> np.ndarray:
    """The first alarm of each run, after the file's probation."""
    starts = np.flatnonzero(incident_starts(alarms))
    return starts[starts >= min(int(0.15 * len(alarms)), 750)]


def _sigmoid(x: float) -> float:
    return float(2 / (1 + np.exp(min(5 * x, 50))) - 1)


def file_score(recording: Recording, alarms: Bools) -> tuple[float, int, int]:
    """NAB's standard profile. Also the labelled windows found, and the false detections."""
    spans = [np.flatnonzero(mask)[[0, -1]] for mask in recording.episode_masks()]
    earned, cost, false = {}, 0.0, 0
    for row in _detections(alarms):
        started = [(first, last) for first, last in spans if first <= row]
        first, last = started[-1] if started else (-1, -1)
        position = (row - last) / (last - first + 1) if started else np.inf
        if row <= last:
            earned.setdefault(first, _sigmoid(position) / _sigmoid(-1))
        else:
            cost, false = cost + _FALSE_ALARM_COST * _sigmoid(position), false + 1
    return sum(earned.values()) - (len(spans) - len(earned)) + cost, len(earned), false


def total_score(files: Sequence[Recording], alarms: Sequence[Bools]) -> tuple[float, int, int]:
    total, found, false = np.sum([*map(file_score, files, alarms)], axis=0)
    windows = sum(len(recording.episodes) for recording in files)
    return 100 * (total + windows) / (2 * windows), int(found), int(false)


def our_alarms(
    files: Sequence[Recording], alpha: float, season: float | None = None
) -> list[Bools]:
    return [p_values(replace(r.streams, season=season), alpha)[0] < alpha for r in files]


def scores(data: Path, peers: bool) -> Iterator[tuple[str, ...]]:
    files = recordings(data)
    theirs = forest.scores([recording.streams.values for recording in files]) if peers else []
    for alpha in ALPHAS:
        ours = our_alarms(files, alpha)
        score, found, false = total_score(files, ours)
        seasonal = total_score(files, our_alarms(files, alpha, DAY))[2]
        peer = "not run"
        if peers:
            threshold = forest.threshold_like(np.concatenate(theirs), np.concatenate(ours))
            peer = f"{total_score(files, [each > threshold for each in theirs])[0]:.1f}"
        yield (f"{alpha:g}", f"{score:.1f}", str(found), str(false), str(seasonal), peer)
