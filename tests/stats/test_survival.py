import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rfsstream.stats.survival import Survival


@pytest.mark.parametrize(
    "law", [stats.expon(), stats.chi2(6), stats.f(3, 20)], ids=lambda d: d.dist.name
)
def test_predictive_limits_hold_beyond_the_largest_of_a_short_sample(law):
    samples = law.rvs((150, 100), np.random.default_rng(0))
    limits = [Survival.predictive(sample, 20).limit(0.005) for sample in samples]
    assert 0.002 < law.sf(limits).mean() < 0.0075


def test_p_values_go_far_below_one_over_the_sample_size():
    table = Survival.predictive(np.random.default_rng(0).exponential(size=100), 20)
    assert table.p_value(1000.0) < 1e-6


def test_ties_keep_their_steps():
    table = Survival.predictive(np.repeat([0.0, 1.0, 2.0], [9000, 900, 99]), 50)
    assert [table.p_value(s) for s in (0, 1, 2)] == pytest.approx([1, 0.0999, 0.0099])


def test_empirical_limits_are_the_sample_quantiles():
    sample = np.random.default_rng(0).normal(size=27)
    assert Survival.empirical(sample).limit(0.01) == pytest.approx(np.quantile(sample, 0.99))


@settings(max_examples=60)
@given(st.lists(st.integers(-50, 50).map(lambda k: k**3 / 7), min_size=10, max_size=40))
def test_any_sample_gives_a_falling_table_that_limit_inverts(sample):
    table = Survival.predictive(np.array(sample), 5)
    p_values = [table.p_value(s) for s in [-1e200, *sorted(sample), 1e200]]
    assert p_values == sorted(p_values, reverse=True)
    assert p_values[0] == 1 > 1e-100 > p_values[-1] > 0
    for p_value in (0.5, 0.01, 1e-20):
        assert table.p_value(table.limit(p_value)) == pytest.approx(p_value, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("statistics", "log_p"),
    [([1], [0]), ([1, 1], [0, -1]), ([1, 2], [-1, -1]), ([1, 2], [1, 0]), ([1, np.nan], [0, -1])],
)
def test_a_broken_table_is_refused(statistics, log_p):
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert({"statistics": statistics, "log_p": log_p}, Survival)
