"""Valid but absurd streams must not overflow a key's state, which would restart its warm-up."""

from itertools import dropwhile

import numpy as np
import pytest

from rfsstream import Monitor


def lurching(kind, random, windows=500):
    """A stream that jumps among the ends of what is allowed."""
    time, scale, centre, rate = 1.6e9, 1.0, 0.0, 5
    dimension, jumpiness = random.choice([1, 3, 8]), random.choice([0.01, 0.1, 0.5])
    for _ in range(windows):
        if random.random() < jumpiness:
            scale = random.choice([0, 1e-320, 1e-160, 1e-8, 1, 1, 1e20, 1e39, 1e99])
            centre, rate = random.choice([0, 0, 1, 1e15, -9e99]), random.choice([0, 0.3, 5, 40])
        time += random.choice([0, 60, 3600, 3600, 3600, 86_400])
        if kind == "counts":
            values = np.minimum(random.poisson(rate, dimension) * max(1, scale) + abs(centre), 1e15)
        else:
            noise = random.standard_t(2, (random.poisson(rate), dimension))
            values = np.clip(centre + scale * noise, -1e100, 1e100)
        yield {"time": time, kind: values}


@pytest.mark.parametrize(("kind", "streams"), [("counts", 300), ("points", 30)])
def test_a_key_that_has_warmed_up_stays_so(kind, streams):
    random = np.random.default_rng(0)
    for _ in range(streams):
        monitor, events = Monitor(season="6h", window="1h"), list(lurching(kind, random))
        scores = monitor.observe_many(events[:400]) + monitor.observe_many(events[400:])
        for score in dropwhile(lambda score: score.status == "warming_up", scores):
            assert score.status == "scored"
            assert 0 <= score.p_value <= 1
