from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from rfsstream.stats.extremes import gumbel_p_value, mean_excess_table, tail_threshold
from rfsstream.stats.janossy import (
    exponential_tail,
    gaussian_tail,
    janossy_p_value,
    simulate_totals,
    simulated_tail,
)
from rfsstream.stats.lengths import binned_law, binomial_law, poisson_law, smoothed_histogram
from rfsstream.stats.scores import kernel_scores, mixture_scores
from rfsstream.stats.trend import TrendFilter

PATTERNS = 40_000


def log_janossy(lengths, log_densities, law):
    """The definition, from scipy's distributions alone."""
    totals = np.bincount(np.repeat(np.arange(len(lengths)), lengths), log_densities, len(lengths))
    return special.gammaln(lengths + 1) + law.logpmf(lengths) + totals


def assert_is_the_distribution(p_value, logs):
    for value in np.quantile(logs, [0.002, 0.01, 0.05, 0.3, 0.6, 0.9], method="lower"):
        share = (logs <= value).mean()
        error = np.sqrt(share * (1 - share) / len(logs))
        assert p_value(value) == pytest.approx(share, abs=4 * error + 1e-9)


@pytest.mark.parametrize(
    ("law", "reference", "dimension"),
    [
        (binomial_law(20, 0.7), stats.binom(20, 0.7), 3),
        (poisson_law(10.0), stats.poisson(10), 2),
        (poisson_law(1.5), stats.poisson(1.5), 1),
        (binomial_law(1, 1.0), stats.binom(1, 1.0), 4),
    ],
)
def test_theorem_1_agrees_with_simulation(law, reference, dimension):
    rng = np.random.default_rng(0)
    lengths = reference.rvs(PATTERNS, random_state=rng)
    points = rng.normal(size=(lengths.sum(), dimension))
    logs = log_janossy(lengths, stats.norm.logpdf(points).sum(axis=1), reference)
    tail = partial(gaussian_tail, dimension)
    assert_is_the_distribution(lambda v: janossy_p_value(law, law.log_weights - v, tail), logs)


@pytest.mark.parametrize("rate", [5e3, 1e6])
def test_a_large_rate_is_summed_over_few_lengths(rate):
    rng, law = np.random.default_rng(0), poisson_law(rate)
    lengths = rng.poisson(rate, PATTERNS)
    logs = lengths * np.log(rate / (2 * np.pi)) - rate - rng.chisquare(2 * lengths) / 2
    tail = partial(gaussian_tail, 2)
    assert len(law.lengths) <= 256
    assert_is_the_distribution(lambda v: janossy_p_value(law, law.log_weights - v, tail), logs)


def test_without_standardising_the_unit_decides_what_is_seen():
    rng, law = np.random.default_rng(0), poisson_law(10.0)

    def found(rate, deviation):
        shift, lengths = 2 * np.log(deviation), rng.poisson(rate, 1500)
        points = deviation * rng.normal(size=(lengths.sum(), 2))
        densities = stats.norm.logpdf(points, scale=deviation).sum(axis=1)
        totals = law.log_weights - shift * law.lengths
        logs, tail = log_janossy(lengths, densities, stats.poisson(10)), partial(gaussian_tail, 2)
        return np.mean([janossy_p_value(law, totals - v, tail) < 0.01 for v in logs])

    shares = [found(2, 1), found(20, 1), found(2, 0.01), found(20, 0.01)]
    assert shares == pytest.approx([0, 0.16, 0.84, 0], abs=0.04)


def test_an_estimated_scale_gives_an_f_distribution():
    lengths, totals = np.array([1.0, 3, 8]), np.array([4.0, 9, 11])
    assert exponential_tail(0, lengths, totals) == pytest.approx(stats.gamma.sf(totals, lengths))
    expected = stats.f.sf(totals / lengths, 2 * lengths, 40)
    assert exponential_tail(20, lengths, totals) == pytest.approx(expected)


@pytest.mark.parametrize(("chance", "tolerance"), [(0.5, 0.05), (0.01, 0.2), (1e-4, 0.8)])
def test_a_simulated_tail_agrees_with_the_exact_one(chance, tolerance):
    rng = np.random.default_rng(0)
    scores = rng.exponential(size=400_000)
    lengths = np.array([1.0, 2, 7, 13, 30, 100])
    table = simulate_totals(scores, rng)
    found = simulated_tail(scores.mean(), table, lengths, stats.gamma.isf(chance, lengths))
    assert found == pytest.approx(chance, rel=tolerance)


def test_mixture_and_kernel_scores_agree_with_scipy():
    rng = np.random.default_rng(0)
    points, means, factors = rng.normal(size=(5, 2)), rng.normal(size=(3, 2)), rng.random((3, 2, 2))
    normal = stats.multivariate_normal
    parts = [normal(m, np.linalg.inv(f @ f.T)) for m, f in zip(means, factors, strict=True)]
    peaks = np.array([part.logpdf(part.mean) for part in parts]) - np.log(3)
    mixture = np.mean([part.pdf(points) for part in parts], axis=0)
    assert mixture_scores(points, means, factors, peaks) == pytest.approx(-np.log(mixture))
    kernels = np.mean([normal(mean, 0.7**2).pdf(points) for mean in means], axis=0)
    assert kernel_scores(points, means, 0.7) == pytest.approx(-np.log(kernels))


@settings(max_examples=40)
@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=30).filter(any), st.floats(0.01, 1))
def test_a_smoothed_histogram_is_a_law_that_allows_what_was_seen(counts, share):
    edges, masses = smoothed_histogram(np.array(counts, dtype=float), share)
    law = binned_law(edges, masses)
    assert sum(masses) == pytest.approx(1, abs=1e-4)
    assert law.mean == pytest.approx(share * np.mean(counts), rel=0.1)
    assert all(np.isfinite(law.log_weight(round(share * count))) for count in counts)


def test_the_threshold_rule_and_the_mean_excess_table():
    scores = np.random.default_rng(0).exponential(2, 1000)
    assert (scores > tail_threshold(scores)).sum() == 52  # 1000^⅔ / log log 1000
    table = mean_excess_table(scores)
    assert [row["exceedances"] for row in table] == [300, 200, 100, 50, 20, 10, 5]
    assert all(abs(row["mean_excess"] - 2) < 8 / row["exceedances"] ** 0.5 for row in table)


def test_the_gumbel_p_value():
    assert gumbel_p_value(3, 2) == pytest.approx(stats.gumbel_r.sf(3, loc=np.log(2)))
    assert gumbel_p_value(-np.inf, 2) == 1


def test_the_trend_filter_is_least_squares_on_the_past_and_skips_gaps():
    values, trend = 1e6 + np.random.default_rng(0).normal(size=(12, 2)), TrendFilter.diffuse(2)
    steps = [0, 1, 2, 5, 6, 7, 9, 10]
    for step in range(11):
        assert (trend.update(values[[step] * (step in steps)]) is None) == (step not in steps[2:])
    forecast, error = TrendFilter.unpack(trend.pack()).update(values[11:])
    design, now = np.vander(steps, 2), np.array([11, 1])
    assert forecast == pytest.approx(now @ np.linalg.lstsq(design, values[steps])[0], abs=1e-6)
    variance = 1 + now @ np.linalg.inv(design.T @ design) @ now
    assert error == pytest.approx((values[11] - forecast) / np.sqrt(variance), abs=1e-6)
