from functools import cache

import msgspec
import numpy as np
import pytest
from scipy import stats

from rfsstream.detectors.contract import DIRECTION, FEATURE, HIGH, Context
from rfsstream.detectors.count_chart.charts import build_chart, fit_logit
from rfsstream.detectors.count_chart.model import CountChartSettings
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import FitError, SettingsError
from rfsstream.stats.frailty import Frailty
from tests.support.detectors import fit, observe

METHODS = ["shewhart", "svdd", "log-ratio", "logit"]
PROCESS = Frailty(np.array([2.0, 5.0, 3.0]), 8.0)
HEPATITIS = Frailty(np.array([0.4817503, 0.7339683]), 6.5388904)


def sample(size, seed=0, process=PROCESS):
    return process.sample(np.random.default_rng(seed), size)


def fitted(history, **settings):
    return fit(build_detector("count-chart", settings), history, "counts")


@cache
def usual_model(method):
    return fitted(sample(2000), method=method).model


def scored(model, rows, alpha=0.01):
    """Through JSON, as a model file goes. The model says which method it is for."""
    stored = msgspec.json.decode(msgspec.json.encode(model))
    return observe(build_detector("count-chart", {}, Context(alpha=alpha), stored), rows, "counts")


def test_it_recovers_the_parameters():
    model = usual_model("shewhart")
    np.testing.assert_allclose([*model.rates, model.shape], [2, 5, 3, 8], rtol=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_the_false_alarm_rate_is_alpha(method):
    p_values = scored(usual_model(method), sample(8000, seed=1)).p_value
    for alpha in (0.01, 1 / 12):
        assert 0.5 * alpha < np.mean(p_values < alpha) < 1.5 * alpha


@pytest.mark.parametrize("method", METHODS)
def test_an_outbreak_names_its_series(method):
    findings = scored(usual_model(method), [[16, 40, 400], [16, 40, 4000]])
    assert findings.p_value[1] < findings.p_value[0] < 1e-5
    check = findings.checks[0, findings.cause[0]]
    assert (check[FEATURE], check[DIRECTION]) == (2, 1)


def test_only_svdd_sees_one_series_fall():
    findings = {method: scored(usual_model(method), [[25, 0, 38]]) for method in METHODS}
    assert [method for method in METHODS if findings[method].p_value[0] < 0.01] == ["svdd"]
    assert findings["svdd"].checks[0, findings["svdd"].cause[0], FEATURE] == 1
    assert findings["svdd"].checks[0, findings["svdd"].cause[0], DIRECTION] == -1


@pytest.mark.parametrize(
    ("method", "passing", "failing", "limits"),
    [
        ("shewhart", [[7, 10]], [[8, 0], [0, 11]], [7, 10]),
        ("log-ratio", [[14, 0], [7, 7]], [[15, 0], [7, 8]], [14, 14]),
    ],
)
def test_the_limits_for_a_run_length_of_twelve(method, passing, failing, limits):
    model = build_chart(HEPATITIS, sample(0), CountChartSettings(method=method)).model
    assert (scored(model, passing, 1 / 12).p_value >= 1 / 12).all()
    findings = scored(model, failing, 1 / 12)
    assert (findings.p_value < 1 / 12).all()
    assert findings.checks[:, findings.cause[0], HIGH].tolist() == limits


def test_the_log_ratio_of_unequal_shifts():
    settings = CountChartSettings(method="log-ratio", shift=(1.0, 2.0, 1.2))
    rows = sample(4000)
    findings = scored(build_chart(PROCESS, rows, settings).model, rows)

    def log_pmf(rates):
        split = stats.multinomial.logpmf(rows, rows.sum(axis=1), rates / rates.sum())
        return split + stats.nbinom.logpmf(rows.sum(axis=1), 8, 1 / (1 + rates.sum()))

    expected = log_pmf(PROCESS.rates * settings.shift) - log_pmf(PROCESS.rates)
    np.testing.assert_allclose(findings.statistic, expected, atol=1e-9)
    assert np.mean(findings.p_value < 0.1) == pytest.approx(0.1, rel=0.2)


def test_logit_keeps_the_interaction_only_if_aic_prefers_it():
    kept = set()
    for size in range(15, 45):
        rng = np.random.default_rng(size)
        linear, diagnostics = fit_logit(HEPATITIS, np.array([1.5, 1.5]), size, rng)
        aics = [diagnostics[f"aic_{word}_interaction"] for word in ("with", "without")]
        assert (linear.interaction > 0) == (aics[0] < aics[1])
        kept.add(diagnostics["interaction_kept"])
    assert kept == {False, True}


def test_logit_approaches_the_log_ratio():
    linear, _ = fit_logit(HEPATITIS, np.array([2.0, 2.0]), 20_000, np.random.default_rng(0))
    growth = np.log((1 + 2 * HEPATITIS.total_rate) / (1 + HEPATITIS.total_rate))
    rows = sample(20, process=HEPATITIS)
    exact = rows.sum(axis=1) * (np.log(2) - growth) - HEPATITIS.shape * growth
    np.testing.assert_allclose(linear.log_odds(rows), exact, atol=0.15)


def test_outbreaks_in_the_history_do_not_hide_each_other():
    history = sample(100)
    history[40:48] *= 6
    result = fitted(history)
    assert result.diagnostics["removed_indices"] == list(range(40, 48))
    assert result.model.shape == pytest.approx(8, rel=0.4)


def test_the_papers_removal_trims_a_clean_history_and_the_default_does_not():
    history = sample(500)
    assert fitted(history).diagnostics["removed_indices"] == []
    trimmed = fitted(history, removal_alpha=1 / 12)
    alarms = scored(trimmed.model, history, 1 / 12).p_value < 1 / 12
    assert np.flatnonzero(alarms).tolist() == trimmed.diagnostics["removed_indices"]
    assert alarms.mean() > 1.5 / 12


@pytest.mark.parametrize("method", ["shewhart", "svdd"])
def test_sixty_four_series_with_a_silent_one(method):
    process = Frailty(np.linspace(0, 3, 64), 4.0)
    model = fitted(sample(300, process=process), method=method).model
    assert len(msgspec.json.encode(model)) < 200_000
    assert np.mean(scored(model, sample(1500, 1, process)).p_value < 0.01) < 0.025


@pytest.mark.parametrize(
    ("history", "settings", "message"),
    [
        (sample(5), {}, "at least 10 windows"),
        (np.zeros((50, 2)), {}, "every count is zero"),
        (sample(50)[:, :1], {}, "two or more series"),
        (sample(50), {"shift": [1, 2]}, "2 factors, but there are 3 series"),
    ],
)
def test_a_useless_history_says_what_is_needed(history, settings, message):
    with pytest.raises(FitError, match=message):
        fitted(history, **settings)


@pytest.mark.parametrize("setting", [{"shift": 1}, {"shift": []}, {"fit_windows": 5}], ids=str)
def test_useless_settings_are_refused(setting):
    with pytest.raises(SettingsError, match=next(iter(setting))):
        build_detector("count-chart", setting)


@pytest.mark.parametrize(
    "damage",
    [
        {"rates": [1.0]},
        {"shape": 0},
        {"method": "svdd"},
        {"survival": None},
        {"linear": {"intercept": 0, "slopes": [1]}},
    ],
    ids=str,
)
def test_a_damaged_model_is_refused(damage):
    with pytest.raises(SettingsError, match="model is wrong"):
        build_detector("count-chart", model=msgspec.to_builtins(usual_model("logit")) | damage)
