"""Weekly counts of disease cases, with the Robert Koch Institute's outbreak labels."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.accuracy import forest
from benchmarks.accuracy.measures import incident_starts
from benchmarks.accuracy.streams import Streams, p_values
from rfsstream.stats.arrays import Bools

_ALPHA, _WARM_UP = 0.01, 8


def _figures(alarms: Sequence[Bools], labels: Sequence[Bools]) -> tuple[str, ...]:
    delays = []
    for found, label in zip(alarms, labels, strict=True):
        if label[_WARM_UP:].any():
            weeks = np.flatnonzero(found & label) - label.argmax()
            delays.append(weeks[0] if len(weeks) else np.nan)
    outside = np.concatenate([~label[_WARM_UP:] for label in labels])
    starts = np.concatenate([incident_starts(found)[_WARM_UP:] for found in alarms])
    windows = np.concatenate([found[_WARM_UP:] for found in alarms])
    caught = f"{np.isfinite(delays).sum()} of {len(delays)}"
    rates = (f"{each[outside].mean():.2%}" for each in (starts, windows))
    return (caught, f"{np.nanmedian(delays):g}", *rates)


def outbreaks(data: Path, peers: bool) -> Iterator[tuple[str, ...]]:
    tables = pl.read_csv(data / "disease/outbreaks.csv").partition_by("key")
    counts = [table["cases"].to_numpy().astype(np.float64) for table in tables]
    labels = [table["label"].to_numpy() > 0 for table in tables]
    ours = [p_values(Streams.of_counts(cases), _ALPHA)[0] < _ALPHA for cases in counts]
    yield ("calibrated", *_figures(ours, labels))
    if peers:
        theirs, outside = forest.scores(counts), ~np.concatenate(labels)
        usual = np.concatenate(theirs)[outside]
        threshold = forest.threshold_like(usual, np.concatenate(ours)[outside])
        yield (forest.NAME, *_figures([scores > threshold for scores in theirs], labels))
