import msgspec
import numpy as np
import pytest
from scipy import stats

from rfsstream.detectors.contract import SCORED, WARMING_UP
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import FitError, SettingsError
from rfsstream.stats.ranking import rank_p_value
from tests.support.detectors import fit, observe, poisson_patterns

KNOWN = {"rate": 10, "mean": [0, 0], "covariance": [[1, 0], [0, 1]]}


def test_the_statistic_is_the_ranking_function(rng):
    mean, covariance = [1, -2], np.array([[4, 1], [1, 0.5]])
    pattern = rng.multivariate_normal(mean, covariance, 7)
    # The squared L2 norm of a Gaussian is the density, at 0, of the difference of two draws.
    log_norm = stats.multivariate_normal([0, 0], 2 * covariance).logpdf([0, 0])
    log_density = stats.multivariate_normal(mean, covariance).logpdf(pattern)
    expected = stats.poisson.logpmf(7, 10) + np.sum(log_density - log_norm)
    given = KNOWN | {"mean": mean, "covariance": covariance.tolist()}
    statistic = observe(build_detector("ranking", given), [pattern]).statistic[0]
    assert statistic == pytest.approx(-expected)


@pytest.mark.parametrize(("rate", "dimension"), [(0.5, 1), (10.0, 2), (300.0, 64), (1e6, 3)])
def test_p_values_agree_with_simulation(rng, rate, dimension):
    n = rng.poisson(rate, 200_000)
    distance = rng.gamma(n * dimension / 2, 2)
    ranks = stats.poisson.logpmf(n, rate) + (n * dimension * np.log(2) - distance) / 2
    for share in (0.01, 0.1, 0.3):
        p_value = rank_p_value(np.quantile(ranks, share), rate, dimension)
        assert p_value == pytest.approx(share, abs=4 * np.sqrt(share / len(n)))


def test_fitted_to_2000_windows_it_alarms_at_alpha(rng):
    mixing = np.array([[3, 1], [0, 0.01]])
    patterns = [5e6 + pattern @ mixing for pattern in poisson_patterns(rng, 22_000)]
    findings = observe(build_detector("ranking", {"fit_windows": 2000}), patterns)
    assert (findings.status[:2000] == WARMING_UP).all()
    assert 0.005 < np.mean(findings.p_value[2000:] < 0.01) < 0.015


def test_the_fit_is_the_pooled_moments(rng):
    patterns = poisson_patterns(rng, 50, rate=2)
    model, points = fit(build_detector("ranking"), patterns).model, np.concatenate(patterns)
    assert model.rate == len(points) / 50
    assert model.mean == pytest.approx(points.mean(axis=0))
    assert np.array(model.covariance) == pytest.approx(np.cov(points.T))


def test_it_names_the_cause_and_misses_a_fall(rng):
    detector = build_detector("ranking", KNOWN)
    findings = observe(detector, [rng.normal(size=(40, 2)), rng.normal(3, size=(10, 2)), []])
    assert (findings.p_value < 0.01).tolist() == [True, True, False]
    assert [detector.checks[cause].name for cause in findings.cause[:2]] == ["count", "distance"]


def test_constant_and_copied_features_change_nothing(rng):
    patterns = poisson_patterns(rng, 130)
    padded = [np.column_stack([0 * p[:, 0] + 0.1, p, p[:, 1]]) for p in patterns]
    plain, redundant = (observe(build_detector("ranking"), ps) for ps in (patterns, padded))
    assert redundant.p_value[100:] == pytest.approx(plain.p_value[100:])


def test_a_model_gives_what_its_parameters_give_as_settings(rng):
    model = msgspec.to_builtins(fit(build_detector("ranking"), poisson_patterns(rng, 50)).model)
    given, patterns = {name: model[name] for name in KNOWN}, poisson_patterns(rng, 5)
    from_model = observe(build_detector("ranking", model=model), patterns)
    assert (from_model.status == SCORED).all()
    assert (from_model.p_value == observe(build_detector("ranking", given), patterns).p_value).all()


@pytest.mark.parametrize(
    ("history", "message"),
    [([[[1, 2]]] * 3, "at least 10 points"), ([[[0.1, 2]] * 3] * 30, "points that differ")],
)
def test_poor_history_is_refused_with_what_is_needed(history, message):
    with pytest.raises(FitError, match=message):
        fit(build_detector("ranking"), history)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rate": 10}, "all of rate, mean and covariance"),
        (KNOWN | {"rate": 0}, "rate"),
        (KNOWN | {"covariance": [[0, 0], [0, 0]]}, "some feature a variance"),
    ],
)
def test_bad_parameters_are_named(settings, message):
    with pytest.raises(SettingsError, match=message):
        build_detector("ranking", settings)
