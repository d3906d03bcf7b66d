"""Scoring patterns that are already arrays, with no Python work for each one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rfsstream.detectors.contract import DEFERRED, SCORED, Batch
from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.validation import check_key, check_shape, check_values
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.batching import Batcher, SubBatch
from rfsstream.pipeline.scoring.scorer import run_detector, train
from rfsstream.pipeline.settings.rules import Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.stats.arrays import Floats, Ints


def score_arrays(
    rules: Rules,
    cache: StateCache,
    keys: Sequence[str],
    points: ArrayLike,
    sizes: ArrayLike,
    now: float,
) -> Floats:
    """Each pattern's p-value, or NaN while its key is warming up."""
    values, lengths = _as_arrays(points, sizes, len(keys))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    for key in numbers:
        check_key(str(key))
        policy = rules.policy_for(str(key))
        check_shape(policy, cache.find(str(key)), "points", values.shape[1])
        if policy.recipe.context.season:
            raise InputError("seasons need each pattern's time: use observe_many")
    batcher = Batcher(rules, cache, now, Outcome())
    placements = [batcher.place(str(key), "points", values.shape[1]) for key in numbers]
    owners = np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))
    key_index = np.array([placed.key_index for placed in placements], dtype=np.int64)[owners]
    p_values = np.full(len(keys), np.nan)
    for sub_batch in batcher.sub_batches():
        unscored = np.array([placed.sub_batch is sub_batch for placed in placements])[owners]
        while unscored.any():
            rows = np.flatnonzero(unscored)
            chosen = values if unscored.all() else values[np.repeat(unscored, lengths)]
            windows = _batch(rules, sub_batch, chosen, lengths[rows], key_index[rows])
            findings = run_detector(rules, sub_batch, windows)
            p_values[rows] = np.where(findings.status == SCORED, findings.p_value, np.nan)
            unscored[rows] = findings.status == DEFERRED
            train(sub_batch, set(key_index[unscored].tolist()))
    return p_values


def _as_arrays(points: ArrayLike, sizes: ArrayLike, patterns: int) -> tuple[Floats, Ints]:
    try:
        values = np.ascontiguousarray(points, dtype=np.float64)
        lengths = np.asarray(sizes, dtype=np.int64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"points and sizes must be arrays of numbers: {error}") from error
    if values.ndim == 1:
        values = values.reshape(len(values), min(1, len(values)))
    if values.ndim != 2 or lengths.shape != (patterns,) or (len(values) and not values.size):
        raise InputError("give a row for each point, and a size for each key")
    if (lengths < 0).any() or (lengths > len(values)).any() or lengths.sum() != len(values):
        raise InputError(f"the sizes must add up to the {len(values):,} points given")
    check_values("points", values)
    return values, lengths


def _batch(
    rules: Rules, sub_batch: SubBatch, values: Floats, lengths: Ints, key_index: Ints
) -> Batch:
    values = values.reshape(len(values), sub_batch.dimension)
    values.flags.writeable = False  # a view's flag: the caller's array is unchanged
    offsets = np.concatenate(([0], np.cumsum(lengths)))
    learn, times = np.ones(len(key_index), dtype=np.bool_), np.full(len(key_index), np.nan)
    periods = rules.periods(sub_batch.policy, "points", sub_batch.dimension)
    return Batch("points", values, offsets, key_index, learn, times, np.ones(len(times)), periods)
