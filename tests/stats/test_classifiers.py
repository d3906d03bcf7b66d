import numpy as np
import pytest
from scipy.special import expit, logsumexp
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.svm import OneClassSVM

from rfsstream.stats.classifiers import (
    gaussian_kernel,
    log_kernel_sums,
    rising_logistic,
    svdd_weights,
)


@pytest.mark.parametrize("outside", [0.02, 0.2, 0.7])
def test_svdd_agrees_with_a_one_class_svm(outside):
    points, new = np.random.default_rng(0).normal(size=(2, 100, 2))
    weights = svdd_weights(gaussian_kernel(points), outside)
    theirs = OneClassSVM(gamma=1.0, nu=outside, tol=1e-7).fit(points).score_samples(new)
    ours = np.exp(log_kernel_sums(new, points, weights))
    np.testing.assert_allclose(ours, theirs / (outside * 100), atol=1e-3)


def test_kernel_sums_do_not_underflow():
    vectors, weights = np.array([[0.0], [1.0]]), np.array([0.3, 0.7])
    found = log_kernel_sums(np.array([[100.0]]), vectors, weights)
    assert found[0] == pytest.approx(logsumexp([-(100**2), -(99**2)], b=weights))


def labelled(slopes):
    rng = np.random.default_rng(0)
    features = rng.normal(3, 2, size=(2000, 2))
    return features, 1.0 * (rng.random(2000) < expit(features @ slopes - 2))


def test_logistic_regression_agrees_with_scikit_learn():
    features, labels = labelled([0.5, 0.2])
    ours = rising_logistic(features, labels)
    theirs = LogisticRegression(C=1e9, tol=1e-8).fit(features, labels)
    np.testing.assert_allclose(ours.slopes, theirs.coef_[0], rtol=1e-3)
    assert ours.intercept == pytest.approx(theirs.intercept_[0], rel=1e-3)
    deviance = 2 * log_loss(labels, theirs.predict_proba(features), normalize=False)
    assert ours.aic == pytest.approx(deviance + 6, abs=0.01)


def test_no_slope_is_negative():
    slopes = rising_logistic(*labelled([0.9, -0.3])).slopes
    assert slopes[0] > slopes[1] == 0
