import numpy as np
import pytest
from scipy import special, stats

from rfsstream.detectors.contract import DIRECTION, FEATURE, OBSERVED, SCORED, WARMING_UP
from rfsstream.detectors.exceedance import Exceedance
from rfsstream.detectors.exceedance.tail import TailModel
from rfsstream.detectors.pattern_model.lengths import Poisson
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import FitError, SettingsError
from tests.support.detectors import fit, observe
from tests.support.patterns import bimodal, fitted, gaussian, patterns, skewed

POISSON = stats.poisson(10)
FORMS = {
    "gaussian": ({}, POISSON, gaussian),
    "overdispersed": ({}, stats.nbinom(2, 0.1), gaussian),
    "gumbel": ({"method": "gumbel"}, POISSON, gaussian),
    "mixture": ({"density": "mixture"}, POISSON, bimodal),
    "kernel": ({"density": "kernel"}, POISSON, bimodal),
    "box-cox": ({"box_cox": True}, POISSON, skewed),
}


def rising(rng, steps):
    return (0.05 * np.arange(steps) + rng.normal(size=steps)).reshape(-1, 1)


@pytest.mark.parametrize(("scale", "rate"), [(3.35, 1.0), (1.0, 0.3)])
def test_theorem_2_agrees_with_simulation(rng, scale, rate):
    excesses = [rng.exponential(scale, k) for k in rng.poisson(rate, 20_000)]
    lengths, totals = np.array([(len(e), e.sum()) for e in excesses]).T
    logs = special.gammaln(lengths + 1) + stats.poisson.logpmf(lengths, rate)
    logs -= lengths * np.log(scale) + totals / scale
    tail = TailModel(3.5, scale, Poisson(rate))
    for row in logs.argsort()[[40, 200, 1000, 4000, -1]]:
        outcome = tail.score(3.5 + excesses[row], gumbel=False)
        share = (logs <= logs[row]).mean()
        assert outcome.statistic == pytest.approx(-2 * logs[row])
        assert outcome.p_value == pytest.approx(share, abs=4 * np.sqrt(share / len(logs)))


@pytest.mark.parametrize(("settings", "lengths", "points"), FORMS.values(), ids=FORMS)
def test_fitted_on_2000_windows_it_alarms_at_alpha(rng, settings, lengths, points):
    windows = patterns(rng, lengths.rvs(8000, random_state=rng), points)
    p_values = observe(fitted("exceedance", windows[:2000], **settings), windows[2000:]).p_value
    assert 0.005 < (p_values < 0.01).mean() < 0.015


def test_keys_that_fit_themselves_alarm_at_about_alpha(rng):
    windows = patterns(rng, rng.poisson(10, 20 * 300))
    findings = observe(build_detector("exceedance"), windows, key_index=np.arange(20).repeat(300))
    assert (findings.status == SCORED).sum() == 20 * 200
    assert 0.005 < (findings.p_value[findings.status == SCORED] < 0.01).mean() < 0.02


@pytest.mark.parametrize("settings", [{}, {"online": True}])
def test_metres_and_kilometres_give_the_same_p_values(rng, settings):
    metres, detector = patterns(rng, rng.poisson(10, 200)), build_detector("exceedance", settings)
    found = observe(detector, [window / 1000 for window in metres]).p_value[100:]
    assert found == pytest.approx(observe(detector, metres).p_value[100:], rel=1e-6)


@pytest.mark.parametrize("lengths", [stats.poisson(300), stats.nbinom(1, 0.02)])
def test_a_further_outlier_never_raises_the_p_value(rng, lengths):
    detector = fitted("exceedance", patterns(rng, lengths.rvs(100, random_state=rng)))
    p_values = observe(detector, [np.tile([111, -16.3], (k, 1)) for k in range(80)]).p_value
    assert p_values[0] == pytest.approx(1)
    assert (np.diff(p_values) <= 0).all()
    assert p_values[-1] < 1e-3


def test_it_tells_many_outliers_from_one_extreme_and_gumbel_sees_only_that(rng):
    history = patterns(rng, rng.poisson(10, 500))
    windows = [np.tile([109, -17], (8, 1)), np.r_[gaussian(rng, 9), [[100, -40]]]]
    findings = observe(fitted("exceedance", history), windows)
    assert (findings.p_value < 0.01).all()
    assert [Exceedance.checks[cause].name for cause in findings.cause] == ["outliers", "extreme"]
    assert findings.checks[0, 0, OBSERVED] == 8
    assert findings.checks[1, 1, [FEATURE, OBSERVED, DIRECTION]].tolist() == [1, -40, -1]
    gumbel = observe(fitted("exceedance", history, method="gumbel"), windows)
    assert (gumbel.p_value < 0.01).tolist() == [False, True]


def test_the_diagnostics_show_an_exponential_tail(rng):
    report = fit(build_detector("exceedance"), patterns(rng, rng.poisson(10, 2000))).diagnostics
    # In the plane a Gaussian's score is exactly a unit exponential above log 2π.
    assert report["scale"] == pytest.approx(1, abs=0.2)
    assert report["rate"] == pytest.approx(10 * 2 * np.pi * np.exp(-report["threshold"]), rel=0.2)
    assert report["mean_excess"][0]["mean_excess"] == pytest.approx(1, abs=0.05)


def test_the_online_form_alarms_at_about_alpha_on_a_straight_line(rng):
    # Neighbouring windows share their errors, so a span of 10 would need a far longer stream.
    detector = build_detector("exceedance", {"online": True, "span": 2, "fit_windows": 2000})
    assert 0.005 < (observe(detector, rising(rng, 10_000)).p_value[2000:] < 0.01).mean() < 0.015


def test_the_online_form_sees_a_bend_however_it_is_batched(rng):
    values = rising(rng, 200) - 0.5 * np.maximum(np.arange(200) - 180, 0)[:, None]
    windows = [[] if step % 17 == 0 else value for step, value in enumerate(values)]
    detector = build_detector("exceedance", {"online": True})
    findings = observe(detector, windows)
    assert (findings.status[100:] == SCORED).all()
    assert (findings.p_value[195:] < 0.01).all()
    assert Exceedance.checks[findings.cause[-1]].name == "trend"
    assert findings.checks[-1, 2, [OBSERVED, DIRECTION]].tolist() == [values[-1, 0], -1]
    np.testing.assert_array_equal(observe(detector, windows, batch_size=7).checks, findings.checks)


def test_under_a_model_file_each_key_finds_its_own_line(rng):
    detector = fitted("exceedance", rising(rng, 500), online=True)
    findings = observe(detector, 1000 - rising(rng, 100))
    assert findings.status[:3].tolist() == [WARMING_UP, WARMING_UP, SCORED]
    assert np.median(findings.p_value[2:]) > 0.1


@pytest.mark.parametrize(
    ("settings", "values", "advice"),
    [
        ({"threshold": 50}, np.sin(np.arange(100)), "lower threshold"),
        ({}, np.arange(100) % 2, "more varied values"),
        ({"online": True}, np.sin(np.arange(15)), "20 windows that are not empty"),
        ({"online": True}, 0.1 * np.arange(100), "does not vary"),
    ],
)
def test_poor_history_is_refused_with_advice(settings, values, advice):
    with pytest.raises(FitError, match=advice):
        fit(build_detector("exceedance", settings), values.reshape(-1, 1))


@pytest.mark.parametrize("settings", [{"scale": 2}, {"box_cox": True, "online": True}])
def test_settings_that_cannot_apply_are_refused(settings):
    with pytest.raises(SettingsError, match=next(iter(settings))):
        build_detector("exceedance", settings)
