import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from rfsstream.stats.count_predictive import count_range, log_count_p_value

POSTERIORS = [(0.5, 1), (1, 1), (11, 1), (3, 0.01), (100.5, 10), (1e-9, 10), (5e4, 500), (1e7, 10)]


@pytest.mark.parametrize(("c", "d"), POSTERIORS)
def test_p_values_match_the_sum_that_defines_them(c, d):
    predictive = stats.nbinom(c, d / (d + 1))
    mean, spread = predictive.mean(), predictive.std()
    counts = np.arange(max(int(mean - 60 * spread), 0), int(mean + 60 * spread) + 200)
    log_probability = predictive.logpmf(counts)
    for z in [-12, -5, -3, -1, -0.3, 0, 0.3, 1, 3, 5, 12]:
        for n in (max(int(mean + z * spread), 0) + step for step in (0, 1, 7)):
            rarer = log_probability <= log_probability[n - counts[0]] + 1e-9
            expected = logsumexp(log_probability[rarer])
            assert log_count_p_value(float(n), float(c), float(d)) == pytest.approx(
                expected, abs=1e-6
            )


def test_equally_probable_counts_are_both_extreme():
    # With c = 11 and d = 1, the counts 9 and 10 share the highest probability.
    assert log_count_p_value(9.0, 11.0, 1.0) == log_count_p_value(10.0, 11.0, 1.0) == 0


@pytest.mark.parametrize(("c", "d"), POSTERIORS)
@pytest.mark.parametrize("alpha", [0.3, 0.01, 1e-10])
def test_the_range_matches_scipy(c, d, alpha):
    predictive = stats.nbinom(c, d / (d + 1))
    expected = predictive.ppf(alpha / 2), predictive.isf(alpha / 2)
    assert count_range(float(c), float(d), alpha) == expected


def test_ranges_at_high_rates_match_scipy():
    means, rates, alphas = (
        10 ** np.random.default_rng(0).uniform([2, -1, -6], [7, 3, 0], (3000, 3)).T
    )
    predictive = stats.nbinom(means * rates, rates / (rates + 1))
    expected = zip(predictive.ppf(alphas / 2), predictive.isf(alphas / 2), strict=True)
    assert list(map(count_range, means * rates, rates, alphas)) == list(expected)


@settings(max_examples=500)
@given(st.integers(0, 10**15), st.floats(-200, 20), st.floats(-9, 15))
def test_any_posterior_gives_a_finite_answer(n, log_c, log_d):
    assert -math.inf < log_count_p_value(float(n), 10**log_c, 10**log_d) <= 0
    low, high = count_range(10**log_c, 10**log_d, 0.01)
    assert 0 <= low <= high < math.inf
