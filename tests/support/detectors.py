"""Drive a detector as the pipeline does, with no pipeline.

`observe(detector, windows)` is all that most tests need. A window is an array-like: a row for each
point, or the counts or density values.
"""

import numpy as np

from rfsstream.detectors.contract import (
    DEFERRED,
    DIRECTION,
    FEATURE,
    P_VALUE,
    SCORED,
    WARMING_UP,
    Batch,
    Findings,
)
from rfsstream.detectors.fitted import Window

ARRAYS = ("status", "statistic", "p_value", "cause", "checks", "rebaselined")


def as_rows(window, kind="points"):
    values = np.asarray(window, dtype=np.float64)
    if kind != "points":
        return values.reshape(1, -1)
    return values.reshape(-1, 1) if values.ndim == 1 and values.size else values


def make_batch(
    windows,
    kind="points",
    key_index=0,
    learn=True,
    times=np.nan,
    exposure=1.0,
    dimension=None,
    periods=(),
):
    """Slots, learn, times and exposure are one value, or one for each window."""
    rows = [as_rows(window, kind) for window in windows]
    if dimension is None:
        dimension = max((row.shape[1] for row in rows if row.ndim == 2), default=0)
    values = np.concatenate([np.empty((0, dimension)), *(row for row in rows if row.size)])
    values = np.ascontiguousarray(values)
    values.flags.writeable = False
    return Batch(
        kind=kind,
        values=values,
        offsets=np.cumsum([0, *map(len, rows)], dtype=np.int64),
        key_index=np.full(len(rows), key_index, dtype=np.int64),
        learn=np.full(len(rows), learn, dtype=np.bool_),
        local_time=np.full(len(rows), times, dtype=np.float64),
        exposure=np.full(len(rows), exposure, dtype=np.float64),
        periods=periods,
    )


def observe(detector, windows, kind="points", states=None, batch_size=None, **columns):
    """The findings for all the windows, training wherever one is deferred.

    `states` is changed in place; `columns` are those of `make_batch`.
    """
    whole = make_batch(windows, kind, **columns)
    if states is None:
        states = [b""] * (whole.key_index.max(initial=0) + 1)
    findings = Findings.blank(len(whole), len(detector.checks))
    size = batch_size or max(len(whole), 1)
    for start in range(0, len(whole), size):
        rows = np.arange(start, min(start + size, len(whole)))
        while len(rows):
            part = detector.observe(_select(whole, rows), states)
            for name in ARRAYS:
                getattr(findings, name)[rows] = getattr(part, name)
            findings.notes.update({int(rows[row]): note for row, note in part.notes.items()})
            findings.regions.update({int(rows[row]): at for row, at in part.regions.items()})
            rows = rows[part.status == DEFERRED]
            for owner in np.unique(whole.key_index[rows]):
                states[owner] = detector.train(states[owner])
    return findings


def fit(detector, windows, kind="points"):
    """A fitted detector's `Fit` to the windows."""
    rows = [as_rows(window, kind) for window in windows]
    dimension = max(row.shape[1] for row in rows if row.ndim == 2)
    digests = [detector.digest(Window(kind, row.reshape(-1, dimension))) for row in rows]
    return detector.fit(digests, kind, dimension)


def poisson_patterns(rng, windows, rate=10.0, dimension=2, mean=0.0):
    """Poisson numbers of Gaussian points of unit variance."""
    return [mean + rng.normal(size=(n, dimension)) for n in rng.poisson(rate, windows)]


def in_control(rng, kind, dimension, windows):
    """A steady stream of any kind, each window as rows."""
    if kind == "points":
        return poisson_patterns(rng, windows, 30, dimension, mean=6.0)
    if kind == "counts":
        frailty = rng.gamma(4, 1 / 4, (windows, 1, 1))
        return list(rng.poisson(8 * frailty, (windows, 1, dimension)).astype(float))
    centre, width = rng.normal(0, 0.1, (windows, 1, 1)), rng.normal(1, 0.05, (windows, 1, 1))
    curves = np.exp(-0.5 * ((np.linspace(-3, 3, dimension) - centre) / width) ** 2)
    return list(curves * rng.lognormal(0, 0.02, curves.shape))


def assert_sound(findings, dimension):
    """Nothing that would be published is NaN, infinite or out of range."""
    scored = findings.status == SCORED
    assert (scored | (findings.status == WARMING_UP)).all()
    assert np.isfinite(findings.statistic[scored]).all()
    assert ((findings.p_value[scored] >= 0) & (findings.p_value[scored] <= 1)).all()
    assert ((findings.cause >= 0) & (findings.cause < findings.checks.shape[1])).all()
    checks = findings.checks[scored]
    assert not np.isinf(checks).any()
    assert not ((checks[..., P_VALUE] < 0) | (checks[..., P_VALUE] > 1)).any()
    for column, allowed in ((FEATURE, range(dimension)), (DIRECTION, (-1, 1))):
        assert set(checks[..., column][~np.isnan(checks[..., column])]) <= set(allowed)
    for centre, radius in findings.regions.values():
        assert len(centre) == len(radius) == dimension
        assert np.isfinite([centre, radius]).all()
        assert min(radius) > 0


def _select(batch, rows):
    return make_batch(
        [batch.values[batch.offsets[row] : batch.offsets[row + 1]] for row in rows],
        batch.kind,
        batch.key_index[rows],
        batch.learn[rows],
        batch.local_time[rows],
        batch.exposure[rows],
        batch.dimension,
        batch.periods,
    )
