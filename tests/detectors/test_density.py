import msgspec
import numpy as np
import pytest

from rfsstream.detectors.contract import FEATURE, HIGH, OBSERVED, SCORED, Context
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import FitError, SettingsError
from tests.support.detectors import fit, observe, poisson_patterns

GRID = np.linspace(-4, 4, 60)


def fitted(history, kind="points", **settings):
    return fit(build_detector("density", settings), history, kind)


def scored(model, windows, alpha=0.01):
    """Through JSON, as a model file goes."""
    stored = msgspec.json.decode(msgspec.json.encode(model))
    return observe(build_detector("density", {}, Context(alpha=alpha), stored), windows, model.kind)


def bells(rng, windows, grid=GRID):
    """Their log-ratio curves have exactly two dimensions."""
    means, log_spreads = rng.normal(0, [[[0.3]], [[0.1]]], size=(2, windows, 1))
    return np.exp(-0.5 * ((grid - means) / np.exp(log_spreads)) ** 2)


def histograms(rng, windows):
    """With zeros in their tails."""
    masses = np.exp(-0.5 * GRID[::3] ** 2)
    return rng.multinomial(300, masses / masses.sum(), windows)


STREAMS = {
    "two features": ("points", lambda rng, n: poisson_patterns(rng, n, 30)),
    "whole numbers": ("points", lambda rng, n: [rng.poisson(2, k) for k in rng.poisson(40, n)]),
    "bells": ("density", bells),
    "histograms": ("density", histograms),
}


@pytest.mark.parametrize(("kind", "stream"), STREAMS.values(), ids=STREAMS)
def test_the_false_alarm_rate_is_alpha(kind, stream):
    rng = np.random.default_rng(0)
    model = fitted(stream(rng, 2000), kind).model
    assert 0.005 < np.mean(scored(model, stream(rng, 6000)).p_value < 0.01) < 0.015


@pytest.mark.parametrize(("kind", "stream"), STREAMS.values(), ids=STREAMS)
def test_a_short_history_stays_under_twice_alpha(kind, stream):
    rng = np.random.default_rng(0)
    models = [fitted(stream(rng, 100), kind).model for _ in range(10)]
    assert np.mean([scored(model, stream(rng, 300)).p_value < 0.01 for model in models]) < 0.02


def test_in_sample_limits_alarm_too_often():
    rng = np.random.default_rng(0)
    model = fitted(histograms(rng, 30), "density", limits="in-sample").model
    assert np.mean(scored(model, histograms(rng, 300)).p_value < 0.01) > 0.1


def test_a_change_of_shape_alone_is_found_and_its_feature_named():
    rng = np.random.default_rng(0)
    model = fitted(poisson_patterns(rng, 100, 1000, dimension=3)).model
    window = rng.normal(size=(1000, 3))
    window[:, 1] = rng.choice([-0.95, 0.95], 1000) + rng.normal(0, 0.31, 1000)
    findings = scored(model, [window], alpha=0.001)
    check = findings.checks[0, findings.cause[0]]
    assert findings.p_value[0] < 1e-4
    assert check[FEATURE] == 1
    assert check[OBSERVED] > check[HIGH]


def test_a_new_kind_of_shape_is_put_down_to_the_residual():
    model = fitted(bells(np.random.default_rng(0), 100), "density").model
    findings = scored(model, [np.exp(-0.5 * GRID**2 + 0.3 * np.cos(6 * GRID))])
    assert findings.p_value[0] < 1e-6
    assert build_detector("density").checks[findings.cause[0]].name == "residual"


def test_small_windows_are_allowed_their_noise():
    rng = np.random.default_rng(0)
    model = fitted([rng.normal(size=n) for n in rng.integers(100, 250, 500)]).model
    assert np.mean(scored(model, rng.normal(size=(500, 30))).p_value < 0.01) < 0.05


def test_units_do_not_matter():
    windows = poisson_patterns(np.random.default_rng(0), 130, 20)
    metres, others = (
        observe(build_detector("density"), [scale * (w + 7) for w in windows]).p_value
        for scale in (1, 1e-3)
    )
    np.testing.assert_allclose(metres[100:], others[100:])


def test_a_constant_feature_leaves_the_others_watched():
    rng = np.random.default_rng(0)
    result = fitted([w * [0, 1] for w in poisson_patterns(rng, 100, 50)])
    assert result.diagnostics["constant_features_not_watched"] == [0]
    assert scored(result.model, [rng.normal(3, 1, (50, 2)) * [0, 1]]).p_value[0] < 1e-3


def test_a_wild_window_is_removed_from_the_history():
    history = poisson_patterns(np.random.default_rng(0), 100, 50, dimension=1)
    history[0], history[7] = history[0][:0], history[7] + 100
    diagnostics = fitted(history).diagnostics
    assert diagnostics["features"][0]["removed_indices"] == [7]
    assert diagnostics["features"][0]["variance_explained"][-1] >= 0.98
    assert diagnostics["windows_with_too_few_points"] == 1


def test_windows_without_a_shape_never_alarm():
    rng = np.random.default_rng(0)
    few = scored(fitted(rng.normal(size=(20, 30))).model, [[], [99.0] * 4])
    flat = scored(fitted(bells(rng, 20), "density").model, [0 * GRID])
    assert [*few.status, *flat.status] == [SCORED] * 3
    assert [*few.p_value, *flat.p_value] == [1, 1, 1]


def test_a_fine_grid_gives_a_small_model():
    history = np.random.default_rng(0).gamma(50, size=(70, 10_000))
    model = fitted(history, "density").model
    assert len(msgspec.json.encode(model)) < 200_000
    assert scored(model, [history[0] * np.linspace(1, 2, 10_000)]).p_value[0] < 1e-4


@pytest.mark.parametrize(
    ("history", "kind", "message"),
    [
        ([np.arange(9.0)] * 5, "points", "at least 10 windows"),
        ([[1.0, 2.0]] * 50, "points", "5 or more points"),
        ([np.arange(9.0)] * 50, "points", "a feature that varies"),
        ([k * np.arange(1.0, 9.0) for k in range(1, 50)], "density", "same shape"),
        ([np.zeros(9)] * 50, "density", "not all zero"),
    ],
)
def test_a_useless_history_says_what_is_needed(history, kind, message):
    with pytest.raises(FitError, match=message):
        fitted(history, kind)


@pytest.mark.parametrize(
    "damage",
    [{"axes": [[0.5]]}, {"between": [1.0]}, {"feature": 1}, {"bins": None}, {"centre": []}],
    ids=str,
)
def test_a_damaged_model_is_refused(damage):
    model = msgspec.to_builtins(fitted(np.random.default_rng(0).normal(size=(12, 30))).model)
    model["profiles"][0] |= damage
    with pytest.raises(SettingsError, match="model is wrong"):
        build_detector("density", model=model)


def test_too_few_fit_windows_are_refused_at_the_start():
    with pytest.raises(SettingsError, match="fit_windows"):
        build_detector("density", {"fit_windows": 5})
