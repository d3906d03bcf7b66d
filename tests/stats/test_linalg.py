import numpy as np
import pytest

from rfsstream.stats.linalg import cholesky_in_place, whiten_in_place

POINTS = np.random.default_rng(0).normal(size=(30, 3)) * [1e-6, 1, 1e6]


def test_the_factor_matches_numpy():
    matrix = np.cov(POINTS.T)
    assert cholesky_in_place(matrix) == 3
    assert np.tril(matrix) == pytest.approx(np.linalg.cholesky(np.cov(POINTS.T)))


def test_constant_and_copied_features_are_left_out_of_the_length():
    padded = np.column_stack([np.zeros(30), POINTS[:, 0], 3 * POINTS[:, 0], POINTS[:, 1:]])
    factor = np.cov(padded.T)
    assert cholesky_in_place(factor) == 3
    expected = POINTS[0] @ np.linalg.solve(np.cov(POINTS.T), POINTS[0])
    assert whiten_in_place(factor, padded[0].copy()) == pytest.approx(expected)
