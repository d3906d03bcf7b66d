"""Scoring patterns that are already arrays, with no Python work for each one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rfsstream.detectors.contract import DEFERRED, SCORED, Batch
from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.validation import check_key, check_shape, check_values
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.batching import Admission, Cohort
from rfsstream.pipeline.scoring.scorer import consult, train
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
    admission = Admission(rules, cache, now, Outcome())
    seats = [admission.seat(str(key), "points", values.shape[1]) for key in numbers]
    owners = np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))
    slots = np.array([slot for _, _, slot in seats], dtype=np.int64)[owners]
    p_values = np.full(len(keys), np.nan)
    for cohort in admission.cohorts():
        pending = np.array([seat[1] is cohort for seat in seats])[owners]
        while pending.any():
            rows = np.flatnonzero(pending)
            chosen = values if pending.all() else values[np.repeat(pending, lengths)]
            findings = consult(cohort, _batch(cohort, chosen, lengths[rows], slots[rows]))
            p_values[rows] = np.where(findings.status == SCORED, findings.p_value, np.nan)
            pending[rows] = findings.status == DEFERRED
            train(cohort, set(slots[pending].tolist()))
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


def _batch(cohort: Cohort, values: Floats, lengths: Ints, slots: Ints) -> Batch:
    values = values.reshape(len(values), cohort.dimension)
    values.flags.writeable = False  # a view's flag: the caller's array is unchanged
    offsets = np.concatenate(([0], np.cumsum(lengths)))
    learn, times = np.ones(len(slots), dtype=np.bool_), np.full(len(slots), np.nan)
    return Batch("points", values, offsets, slots, learn, times, np.ones(len(slots)))
