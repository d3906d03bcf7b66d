"""What the peers are given of each window: its count and its mean."""

import numpy as np
import polars as pl

from benchmarks.accuracy.streams import Streams


def summaries(streams: Streams, keys: int) -> list[pl.DataFrame]:
    """The first keys' counts and means. An empty window repeats the last mean."""
    if streams.kind == "counts":
        table = streams.values
    else:
        sums = np.vstack([np.zeros(streams.values.shape[1]), np.cumsum(streams.values, axis=0)])
        sizes = streams.sizes.reshape(-1, 1)
        means = np.diff(sums[streams.offsets], axis=0) / np.where(sizes, sizes, np.nan)
        table = np.hstack([sizes, means])
    parts = np.split(table, len(streams.sizes))[:keys]
    frames = (pl.DataFrame(part).fill_nan(None) for part in parts)
    return [frame.fill_null(strategy="forward").fill_null(strategy="backward") for frame in frames]
