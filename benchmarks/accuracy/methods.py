"""The methods compared. Each gives a score for every window: higher is stranger, NaN is none."""

from dataclasses import replace

import numpy as np
import polars as pl
from river import anomaly, preprocessing

from benchmarks.accuracy.streams import Streams, p_values
from benchmarks.accuracy.summaries import summaries
from rfsstream.stats.arrays import Bools, Floats

NAMES = ("calibrated", "predictive-check", "HalfSpaceTrees", "rolling z-score")

_REFERENCE_WINDOWS = 50
_MOST_KEYS_FOR_Z, _MOST_KEYS_FOR_TREES = 200, 30  # they are slow


def predictive_check(streams: Streams, alpha: float = 0.01) -> Floats:
    """Its p-values. It has no seasons."""
    return p_values(replace(streams, season=None), alpha, "predictive-check", {"discount": 0.95})


def rolling_z(streams: Streams) -> Floats:
    earlier = pl.all().shift()
    mean = earlier.rolling_mean(_REFERENCE_WINDOWS, min_samples=10)
    deviation = earlier.rolling_std(_REFERENCE_WINDOWS, min_samples=10)
    score = pl.max_horizontal((pl.all() - mean).abs() / (deviation + 1e-9))
    frames = summaries(streams, _MOST_KEYS_FOR_Z)
    return np.array([frame.select(score).to_series().to_numpy() for frame in frames])


def half_space_trees(streams: Streams) -> Floats:
    frames = summaries(streams, _MOST_KEYS_FOR_TREES)
    scores = np.full((len(frames), streams.sizes.shape[1]), np.nan)
    for key, frame in enumerate(frames):
        scaler = preprocessing.MinMaxScaler()
        trees = anomaly.HalfSpaceTrees(window_size=_REFERENCE_WINDOWS, seed=key)
        for window, row in enumerate(frame.iter_rows(named=True)):
            scaler.learn_one(row)
            scaled = scaler.transform_one(row)
            if window >= _REFERENCE_WINDOWS:
                scores[key, window] = trees.score_one(scaled)
            trees.learn_one(scaled)
    return scores


def alarms(streams: Streams, alpha: float = 0.01, matched: slice = slice(None)) -> list[Bools]:
    """Each method's alarms, in the order of `NAMES`.

    The last two have no p-values. Their thresholds are set with hindsight, so that they alarm as
    often as `calibrated` does over the `matched` windows.
    """
    ours = p_values(streams, alpha) < alpha
    found = [ours, predictive_check(streams, alpha) < alpha]
    for scores in (half_space_trees(streams), rolling_z(streams)):
        scores = np.nan_to_num(scores, nan=-1.0)
        threshold = np.quantile(scores[:, matched], 1 - ours[:, matched].mean())
        found.append(scores > threshold)
    return found
