import numpy as np
import pytest

from rfsstream import Monitor
from rfsstream.config import make_rules, parse_config
from rfsstream.pipeline.offline.advice import Advice

HOURS = np.arange(24 * 7 * 6)
DAILY = 1 + 0.8 * (HOURS % 24 >= 8) * (HOURS % 24 < 18)
WEEKLY = np.where(HOURS // 24 % 7 >= 5, 0.4, 1.0)


def advice_on(counts, step=3600, **settings):
    advice = Advice(make_rules(parse_config(settings)))
    events = ({"key": "a", "time": 1e9 + step * at, "counts": [n]} for at, n in enumerate(counts))
    advice.add(Monitor(**settings).observe_many(events))
    return "\n".join(advice.lines())


@pytest.mark.parametrize(
    ("rates", "step", "season"),
    [(DAILY, 3600, "1d"), (DAILY * WEEKLY, 3600, "1w"), (WEEKLY[::24], 86_400, "1w")],
)
def test_a_season_is_suggested_where_it_would_help(rng, rates, step, season):
    counts = rng.poisson(1000 * np.tile(rates, 2))
    assert f"in key 'a': try --season {season}" in advice_on(counts, step)
    assert "--season" not in advice_on(counts, step, season=season)


@pytest.mark.parametrize("wandering", [0, 0.02])
def test_nothing_is_suggested_for_a_steady_or_wandering_key(rng, wandering):
    rates = 1000 * np.exp(wandering * np.cumsum(rng.normal(size=len(HOURS))))
    assert advice_on(rng.poisson(rates)) == ""


def test_a_key_too_noisy_to_show_a_doubling_is_named(rng):
    assert "doubling: key 'a'" in advice_on(rng.poisson(1000 * rng.gamma(2, 0.5, 300)))
