import sys

import msgspec
import numpy as np
import pytest
from scipy import stats

from rfsstream.detectors.contract import DIRECTION, EXPECTED, FEATURE, OBSERVED, SCORED, Context
from rfsstream.detectors.janossy import Janossy
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import FitError, RfsstreamError, SettingsError
from tests.support.detectors import fit, observe
from tests.support.patterns import bimodal, fitted, gaussian, parameters, patterns, skewed

POISSON = stats.poisson(10)
FORMS = {
    "poisson": ({}, POISSON, gaussian),
    "binomial": ({"lengths": "binomial"}, stats.binom(25, 0.8), gaussian),
    "empirical": ({"lengths": "empirical"}, stats.nbinom(2, 0.15), gaussian),
    "mixture": ({"density": "mixture"}, POISSON, bimodal),
    "kernel": ({"density": "kernel"}, POISSON, bimodal),
    "box-cox": ({"box_cox": True}, POISSON, skewed),
    "region": ({"region": 0.5}, stats.poisson(20), gaussian),
}


@pytest.fixture
def history(rng):
    return patterns(rng, rng.poisson(10, 300))


def cause(findings, row=0):
    return Janossy.checks[findings.cause[row]].name


@pytest.mark.parametrize(("settings", "lengths", "points"), FORMS.values(), ids=FORMS)
def test_fitted_on_2000_windows_it_alarms_at_alpha(rng, settings, lengths, points):
    windows = patterns(rng, lengths.rvs(7000, random_state=rng), points)
    p_values = observe(fitted("janossy", windows[:2000], **settings), windows[2000:]).p_value
    assert 0.005 < (p_values < 0.01).mean() < 0.015
    assert stats.kstest(p_values, "uniform").statistic < 0.05


def test_keys_that_fit_themselves_alarm_at_about_alpha(rng):
    windows = patterns(rng, rng.poisson(10, 20 * 300))
    findings = observe(build_detector("janossy"), windows, key_index=np.arange(20).repeat(300))
    assert (findings.status == SCORED).sum() == 20 * 200
    assert 0.005 < (findings.p_value[findings.status == SCORED] < 0.01).mean() < 0.02


@pytest.mark.parametrize(("settings", "lengths", "points"), FORMS.values(), ids=FORMS)
def test_metres_and_kilometres_give_the_same_p_values(rng, settings, lengths, points):
    metres = patterns(rng, lengths.rvs(150, random_state=rng), points)
    detector = build_detector("janossy", settings)
    expected = observe(detector, metres).p_value[100:]
    found = observe(detector, [window / 1000 for window in metres]).p_value[100:]
    assert found == pytest.approx(expected, rel=1e-6)


def test_sampling_long_windows_depends_on_neither_unit_nor_order(rng):
    windows = patterns(rng, [1500] * 14, skewed)
    detector = build_detector("janossy", {"box_cox": True, "fit_windows": 10})
    found = observe(detector, [window[::-1] / 1000 for window in windows]).p_value[10:]
    assert found == pytest.approx(observe(detector, windows).p_value[10:], rel=1e-6)


def test_only_a_region_sees_a_fall_in_variance(rng):
    history = patterns(rng, rng.poisson(30, 300))
    tight = [(window - [100, -20]) / 3 + [100, -20] for window in history]
    assert (observe(fitted("janossy", history), tight).p_value < 0.01).mean() < 0.01
    findings = observe(fitted("janossy", history, region=0.5), tight)
    assert (findings.p_value < 0.01).mean() > 0.7
    assert cause(findings) == "crowding"


def test_an_alarm_names_its_cause_and_feature(rng, history):
    shifted, outlier, wild = (gaussian(rng, 10) for _ in range(3))
    shifted[:, 1] -= 4
    outlier[3, 0] += 30
    wild[3, 0] = 1e100
    findings = observe(fitted("janossy", history), [shifted, outlier, wild, gaussian(rng, 100)])
    assert (findings.p_value < 0.01).all()
    assert [cause(findings, row) for row in range(4)] == ["location", "spread", "spread", "count"]
    location = findings.checks[0, 1, [FEATURE, DIRECTION, OBSERVED, EXPECTED]]
    assert location == pytest.approx([1, -1, shifted[:, 1].mean(), -20], abs=0.1)
    assert findings.checks[1, 2, FEATURE] == 0


@pytest.mark.parametrize(
    ("counts", "chosen"),
    [(POISSON, "poisson"), (stats.binom(25, 0.8), "binomial"), (stats.nbinom(2, 0.2), "empirical")],
)
def test_auto_chooses_lengths_by_their_dispersion(rng, counts, chosen):
    history = patterns(rng, counts.rvs(200, random_state=rng))
    assert fit(build_detector("janossy"), history).diagnostics["lengths"] == chosen


@pytest.mark.parametrize(
    ("settings", "season", "log_rate"),
    [
        ({"lengths": "decaying"}, None, lambda t: 1 + (200 / (120 + t)) ** 2),
        ({}, 24.0, lambda t: 2 + np.sin(2 * np.pi * t / 24)),
    ],
    ids=["decaying", "seasonal"],
)
def test_a_rate_that_varies_with_time_is_recovered(rng, settings, season, log_rate):
    hours = np.tile(np.arange(480.0), 3)
    detector = build_detector("janossy", {**settings, "fit_windows": 960}, Context(season=season))
    rates = np.exp(log_rate(hours))
    findings = observe(detector, patterns(rng, rng.poisson(rates)), times=hours + 1e9)
    assert findings.checks[960:, 0, EXPECTED] == pytest.approx(rates[960:], rel=0.12)
    assert (findings.p_value[960:] < 0.01).mean() < 0.03


def test_impossible_patterns_alarm_with_a_finite_statistic(rng):
    history = patterns(rng, rng.binomial(12, 0.8, 100), skewed)
    detector = fitted("janossy", history, lengths="binomial", trials=12, box_cox=True)
    findings = observe(detector, [skewed(rng, 13), -skewed(rng, 10)])
    assert findings.p_value.tolist() == [0, 0]
    assert np.isfinite(findings.statistic).all()


def test_constant_and_copied_features_change_nothing(history):
    padded = [np.c_[window, np.full(len(window), 0.1), 2 * window[:, 0]] for window in history]
    expected = observe(build_detector("janossy"), history).p_value[100:]
    found = observe(build_detector("janossy"), padded).p_value[100:]
    assert found == pytest.approx(expected, abs=0.02)


def test_a_wild_window_is_left_out_of_the_fit(history):
    result = fit(build_detector("janossy"), [history[0] * 1e9, *history])
    assert result.diagnostics["windows_removed"] == 1
    assert result.model == fit(build_detector("janossy"), history).model


@pytest.mark.parametrize(
    ("settings", "counts", "points", "advice"),
    [
        ({}, [10] * 5, gaussian, "at least 10 windows"),
        ({}, [0] * 50 + [3], gaussian, "26 points"),
        ({}, [5] * 50, lambda rng, size: np.full((size, 2), 0.1), "does not vary"),
        ({"box_cox": True}, [5] * 50, gaussian, "positive values"),
        ({"density": "kernel"}, [1] * 50, gaussian, "at least 100 points"),
        ({"density": "mixture", "components": 9}, [1] * 50, gaussian, "lower components"),
        ({"lengths": "binomial", "trials": 4}, [5] * 50, gaussian, "trials must be at least 5"),
        ({"lengths": "decaying"}, [5] * 50, gaussian, "give each event its time"),
    ],
)
def test_poor_history_is_refused_with_advice(rng, settings, counts, points, advice):
    with pytest.raises(FitError, match=advice):
        fit(build_detector("janossy", settings), patterns(rng, counts, points))


def test_part_of_a_season_is_not_enough(history):
    detector = build_detector("janossy", {}, Context(season=1000.0))
    findings = observe(detector, history, times=np.arange(300.0))
    assert "whole season" in findings.notes[299]


@pytest.mark.parametrize("settings", [{"trials": 5}, {"bandwidth": 1}, {"region": 0}])
def test_settings_that_cannot_apply_are_refused(settings):
    with pytest.raises(SettingsError, match=next(iter(settings))):
        build_detector("janossy", settings)


def test_only_fitting_a_mixture_needs_scikit_learn(history, monkeypatch):
    model = parameters("janossy", history, density="mixture")
    monkeypatch.setitem(sys.modules, "sklearn.mixture", None)
    with pytest.raises(RfsstreamError, match="'studies' extra"):
        build_detector("janossy", {"density": "mixture"})
    detector = build_detector("janossy", {"density": "mixture"}, model=model)
    assert observe(detector, history[:1]).status == SCORED


@pytest.mark.parametrize(
    "change",
    [
        {"dimension": 3},
        {"kind": "counts"},
        {"totals": {"mean": 0, "quantiles": [[1, 2]]}},
        {"region": {"level": 1, "surcharge": 1}},
        {"density": {"type": "kernel", "centres": [[0, 0], [1]], "bandwidth": 1}},
        {"lengths": {"type": "poisson", "rate": float("nan")}},
        {"lengths": {"type": "empirical", "edges": [2, 1], "masses": [1]}},
    ],
)
def test_an_inconsistent_model_is_refused(history, change):
    with pytest.raises(SettingsError, match="model is wrong"):
        build_detector("janossy", model=parameters("janossy", history) | change)


def test_the_largest_model_is_under_200_kb(rng):
    history = patterns(rng, rng.geometric(0.03, 60), lambda rng, n: rng.normal(size=(n, 64)))
    assert len(msgspec.json.encode(parameters("janossy", history, density="kernel"))) < 200_000
