import numpy as np
import pytest
from scipy import stats
from sklearn.decomposition import PCA

from rfsstream.stats.densities import (
    Curves,
    bernstein_basis,
    centred_log_ratio,
    components_needed,
    sampling_covariance,
    smoothed_curve,
)

BINS = 8


def smooth(sample):
    edges = np.arange(1, BINS) / BINS
    return smoothed_curve(np.sort(sample), len(sample), edges, 0 * edges, bernstein_basis(BINS))


def test_the_log_ratio_keeps_the_inner_product_of_bayes_space():
    f, g = np.random.default_rng(0).gamma(2, size=(2, 30))
    double_integral = (np.log(f[:, None] / f) * np.log(g[:, None] / g)).sum() / (2 * 30)
    assert centred_log_ratio(f) @ centred_log_ratio(g) == pytest.approx(double_integral)


def test_smoothing_is_a_mixture_of_beta_densities():
    sample = np.random.default_rng(0).beta(2, 5, size=40)
    weights = np.histogram(sample, BINS, (0, 1))[0] + 0.25
    grid, k = (np.arange(2 * BINS) + 0.5) / (2 * BINS), np.arange(BINS)[:, None]
    density = weights @ stats.beta.pdf(grid, k + 1, BINS - k)
    np.testing.assert_allclose(smooth(sample)[0], centred_log_ratio(density), atol=1e-12)


def test_the_sampling_covariance_agrees_with_simulation():
    curves, noise = zip(*map(smooth, np.random.default_rng(0).random((4000, 400))), strict=True)
    expected = noise[0] * sampling_covariance(BINS)
    np.testing.assert_allclose(np.cov(curves, rowvar=False), expected, atol=0.1 * expected.max())


@pytest.mark.parametrize("size", [12, 80])
def test_the_statistics_agree_with_scikit_learn(size):
    values = np.random.default_rng(0).normal(size=(size + 1, 20)) * 0.7 ** np.arange(20)
    curves, new, theirs = Curves.exact(values[1:]), values[:1], PCA(0.98).fit(values[1:])
    count = components_needed(curves.spectrum()[0], 0.98)
    components, scores = curves.components(count), theirs.transform(new)
    t_squared, residual = components.statistics(new[0], 0.0)
    assert count == theirs.n_components_
    assert t_squared == pytest.approx((scores**2 / theirs.explained_variance_).sum())
    squared_error = ((new - theirs.inverse_transform(scores)) ** 2).sum()
    assert residual * components.between[-1] == pytest.approx(squared_error)
