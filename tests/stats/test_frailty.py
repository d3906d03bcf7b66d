import numpy as np
import pytest
from scipy import optimize, special, stats

from rfsstream.stats.frailty import Frailty, count_limit, count_tail

PROCESS = Frailty(np.array([0.5, 0.8]), 6.5)


def log_pmf(rows, rates, shape):
    """Equation 2 of the paper."""
    log_ways = special.gammaln(rows.sum(axis=1) + shape) - special.gammaln(rows + 1).sum(axis=1)
    scale = np.log1p(rates.sum())
    return log_ways - special.gammaln(shape) + rows @ (np.log(rates) - scale) - shape * scale


def test_the_covariance_is_the_shape_times_both_rates():
    rows = PROCESS.sample(np.random.default_rng(0), 200_000)
    expected = 6.5 * (np.outer(PROCESS.rates, PROCESS.rates) + np.diag(PROCESS.rates))
    np.testing.assert_allclose(np.cov(rows.T), expected, rtol=0.03)
    np.testing.assert_allclose(PROCESS.deviations**2, expected.diagonal())
    white = PROCESS.whitening.T @ expected @ PROCESS.whitening
    np.testing.assert_allclose(white, np.eye(2), atol=1e-12)


def test_the_fit_maximises_the_joint_likelihood():
    rows = PROCESS.sample(np.random.default_rng(0), 60)
    best = optimize.minimize(
        lambda x: -log_pmf(rows, np.exp(x[:2]), np.exp(x[2])).sum(), np.zeros(3), tol=1e-9
    )
    fitted = Frailty.fit(rows)
    np.testing.assert_allclose([*fitted.rates, fitted.shape], np.exp(best.x), rtol=1e-3)


def test_counts_without_overdispersion_are_fitted_as_poisson():
    fitted = Frailty.fit(np.tile([[9.0, 0.0], [11.0, 0.0]], (10, 1)))
    np.testing.assert_allclose(fitted.deviations**2, [10, 0.025], rtol=0.01)


@pytest.mark.parametrize("shape", [0.05, 1.0, 6.5, 5000.0])
@pytest.mark.parametrize("limits", [(0, 0), (7, 10), (2, 30), (25, 30)])
def test_the_joint_tail_is_a_sum_of_the_mass_function(shape, limits):
    process = Frailty(np.array([3.0, 5.0]) / shape, shape)
    passing = np.indices(np.add(limits, 1)).reshape(2, -1).T
    exact = 1 - np.exp(log_pmf(passing, process.rates, shape)).sum()
    found = process.any_above(np.array([limits], float))[0]
    assert found == pytest.approx(exact, rel=1e-4, abs=1e-10)


def test_the_joint_tail_of_large_counts_agrees_with_simulation():
    process = Frailty(np.array([2000.0, 3000.0, 1.0]), 400.0)
    limits = np.floor(process.means + 2 * process.deviations)
    simulated = (process.sample(np.random.default_rng(0), 200_000) > limits).any(axis=1).mean()
    assert process.any_above(limits[None])[0] == pytest.approx(simulated, rel=0.04)


@pytest.mark.parametrize("rate", [1e-3, 2.0, 1e9])
def test_one_series_is_negative_binomial(rate):
    law, limit = stats.nbinom(3.0, 1 / (1 + rate)), count_limit(0.01, rate, 3.0)
    assert limit == pytest.approx(law.isf(0.01), rel=1e-6)
    assert count_tail(limit, rate, 3.0) == pytest.approx(law.sf(limit - 1))
