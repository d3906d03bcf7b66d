"""Small inputs on which detectors have failed their users."""

import numpy as np
import pytest

from rfsstream.detectors.calibrated import Calibrated
from rfsstream.detectors.calibrated.state import Shape
from rfsstream.detectors.contract import (
    DIRECTION,
    EXPECTED,
    FEATURE,
    HIGH,
    LOW,
    OBSERVED,
    P_VALUE,
    SCORED,
    WARMING_UP,
    Context,
)
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import SettingsError, StateError
from tests.support.detectors import assert_sound, observe, poisson_patterns
from tests.support.paths import FIXTURES

EMPTY = np.empty((0, 2))
NAMES = [check.name for check in Calibrated.checks]


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def run(windows, kind="points", states=None, alpha=0.01, **settings):
    detector = build_detector("calibrated", settings, Context(alpha=alpha))
    findings = observe(detector, windows, kind, states)
    assert_sound(findings, np.shape(windows[-1])[-1])
    return findings


def alarms(windows, **options):
    return run(windows, **options).p_value < 0.01


def last_cause(findings):
    """The name and the details of the check behind the last window's alarm."""
    assert findings.p_value[-1] < 0.01
    return Calibrated.checks[findings.cause[-1]].name, findings.checks[-1, findings.cause[-1]]


@pytest.mark.parametrize("pattern", [[[1.001, 2.0]], [[1.001, 2.0], [3.0, 5.0], [2.0, 1.0]]])
def test_identical_patterns_then_a_near_one_then_a_far_one(pattern):
    near = np.array(pattern)
    near[0, 0] = 1.002
    windows = [pattern] * 200 + [near, np.add(pattern, 50)]
    found = alarms(windows)
    assert found[-1]
    assert not found[:200].any()
    assert list(alarms(windows, min_feature_change=0.01)[-2:]) == [False, True]
    assert alarms([*windows[:-1], pattern, pattern, windows[-1]])[-1]


@pytest.mark.parametrize("column", [lambda x: 0 * x, lambda x: 0 * x + 7.1, lambda x: 3 * x + 1])
@pytest.mark.parametrize("place", [0, 2])
def test_a_constant_or_copied_feature_leaves_the_others_watched(rng, column, place):
    windows = poisson_patterns(rng, 300, rate=20)
    windows[-1][:, 1] += 3
    findings = run([np.insert(w, place, column(w[:, 0]), axis=1) for w in windows])
    assert (findings.p_value < 0.01).mean() < 0.03
    name, details = last_cause(findings)
    assert (name, details[FEATURE]) == ("location", 2 if place == 0 else 1)


@pytest.mark.parametrize("start", [EMPTY, [[1.0, 2.0]], [[1.0, 2.0], [1.0, 2.0]]])
def test_a_key_with_a_thin_start_warms_up_and_says_so(rng, start):
    findings = run([start] * 3 + poisson_patterns(rng, 60) + poisson_patterns(rng, 1, mean=8))
    assert (findings.status[:3] == WARMING_UP).all()
    assert "of the 8 windows" in findings.notes[2]
    assert (findings.status[12:] == SCORED).all()
    assert (findings.p_value[:-1] < 0.01).sum() <= 3
    assert findings.p_value[-1] < 0.01


@pytest.mark.parametrize("wild", [{"mean": 1e6}, {"rate": 1e5}, {"mean": 50}], ids=str)
@pytest.mark.parametrize("change", [{"mean": 3}, {"rate": 60}], ids=str)
def test_a_wild_first_pattern_is_forgotten(rng, wild, change):
    first, last = poisson_patterns(rng, 1, **wild), poisson_patterns(rng, 1, **change)
    found = alarms(first + poisson_patterns(rng, 29) + last)
    assert found[-1]
    assert found[:-1].sum() <= 2


@pytest.mark.parametrize(
    "change",
    [
        lambda rng, n: poisson_patterns(rng, n, rate=300),
        lambda rng, n: poisson_patterns(rng, n, rate=3),
        lambda rng, n: poisson_patterns(rng, n, rate=30, mean=10),
        lambda rng, n: [10 * w for w in poisson_patterns(rng, n, rate=30)],
        lambda rng, n: [w / 10 for w in poisson_patterns(rng, n, rate=30)],
    ],
    ids=["more", "fewer", "moved", "wider", "tighter"],
)
def test_a_lasting_jump_is_one_incident_and_then_normal(rng, change):
    last = poisson_patterns(rng, 1, rate=3000)
    findings = run(poisson_patterns(rng, 100, rate=30) + change(rng, 70) + last)
    found = findings.p_value[100:] < 0.01
    adopted = findings.rebaselined[100:].argmax()
    assert 7 <= adopted <= 9  # sooner if a false alarm came just before
    assert found[: adopted + 1].all()
    assert found[adopted + 1 : -1].sum() <= 2
    assert found[-1]


def test_a_short_incident_ends_when_its_cause_does(rng):
    burst = poisson_patterns(rng, 6, rate=100, mean=3)
    findings = run(poisson_patterns(rng, 100) + burst + poisson_patterns(rng, 10))
    assert (findings.p_value[100:106] < 0.01).all()
    assert (findings.p_value[106:] < 0.01).sum() <= 1
    assert not findings.rebaselined[100:].any()


def test_a_key_with_a_point_every_few_days(rng):
    windows = poisson_patterns(rng, 500, rate=0.25)
    findings, filled = run(windows), np.array([len(window) > 0 for window in windows])
    assert (findings.status[np.cumsum(filled) >= 10] == SCORED).all()
    assert not (findings.p_value[~filled] < 0.01).any()


@pytest.mark.parametrize("silence", [4, 40])
@pytest.mark.parametrize("dispersion", [0.001, 0.3])
def test_silence_alarms_while_it_lasts_and_not_when_it_ends(rng, silence, dispersion):
    rates = 60 * rng.gamma(1 / dispersion, dispersion, 100)
    busy = [rng.normal(size=(n, 2)) for n in rng.poisson(rates)]
    findings = run(busy + [EMPTY] * silence + poisson_patterns(rng, 1, rate=60))
    found = findings.p_value[100:] < 0.01
    assert found[1 : min(silence, 9)].all()
    assert findings.rebaselined[100:].sum() == (silence > 10)
    assert not found[min(silence, 11) :].any()


@pytest.mark.parametrize("before", [0, 3, 50])
def test_a_hundred_thousand_empty_patterns_then_normal_ones(before):
    rng, states = np.random.default_rng(0), [b""]
    run(poisson_patterns(rng, before) + [EMPTY] * 100_000, states=states)
    found = alarms(poisson_patterns(rng, 100) + poisson_patterns(rng, 1, rate=80), states=states)
    assert found[40:-1].sum() <= 2
    assert found[-1]


def test_alarms_name_the_feature_in_the_users_units(rng):
    centre, scale = np.array([-120.0, 4e6, 0.5]), np.array([0.01, 1000.0, 2.0])
    history = poisson_patterns(rng, 150, rate=40, dimension=3)
    usual = rng.normal(size=(40, 3))

    def explained(window):
        return last_cause(run([centre + scale * w for w in [*history, window]]))

    name, details = explained(usual - np.array([0, 2, 0]))
    assert (name, details[FEATURE], details[DIRECTION]) == ("location", 1, -1)
    assert details[OBSERVED] == pytest.approx(4e6 + 1000 * (usual[:, 1].mean() - 2))
    assert details[[LOW, HIGH]] == pytest.approx([4e6 - 500, 4e6 + 500], abs=150)

    name, details = explained(usual * [0.1, 0.6, 0.6])
    assert (name, details[FEATURE], details[DIRECTION]) == ("spread", 0, -1)
    assert details[OBSERVED] == pytest.approx(0.001 * usual[:, 0].std(ddof=1))
    assert details[EXPECTED] == pytest.approx(0.01, rel=0.05)

    name, details = explained(np.vstack([usual, [0, 0, 20]]))
    assert (name, details[FEATURE], details[DIRECTION]) == ("outlier", 2, 1)
    assert details[OBSERVED] == 40.5 > details[HIGH]

    name, details = explained(rng.normal(size=(110, 3)))
    assert (name, details[OBSERVED], details[DIRECTION]) == ("count", 110, 1)
    assert details[[LOW, HIGH]] == pytest.approx([24, 58], abs=5)


@pytest.mark.parametrize("missing", [0, 1])
def test_a_missing_feature_leaves_the_other_watched(rng, missing):
    windows = [w @ [[1, 0.8], [0, 0.6]] for w in poisson_patterns(rng, 201, rate=30)]
    windows[-1][:, 1 - missing] += 2
    for window in windows[:2] + windows[100:]:
        window[:, missing] = np.nan
    findings = run(windows)
    assert (findings.p_value[100:-1] < 0.01).sum() <= 4
    name, details = last_cause(findings)
    assert (name, details[FEATURE]) == ("location", 1 - missing)


def test_a_drift_is_explained(rng):
    windows = poisson_patterns(rng, 400, rate=50)
    for window in windows[370:]:
        window[:, 1] -= 0.22
    findings = run(windows, checks=["drift"])
    details = findings.checks[370 + (findings.p_value[370:] < 0.01).argmax(), NAMES.index("drift")]
    assert (details[FEATURE], details[DIRECTION]) == (1, -1)
    assert details[[OBSERVED, EXPECTED]] == pytest.approx([-0.2, 0], abs=0.08)


def test_the_series_responsible_is_named(rng):
    counts = rng.poisson([5, 500, 50], (100, 3))
    counts[-1, 2] = 5
    name, details = last_cause(run(counts, "counts"))
    assert (name, *details[[FEATURE, OBSERVED, DIRECTION]]) == ("count", 2, 5, -1)
    assert details[EXPECTED] == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize("rate", [0.5, 4, 300])
def test_the_band_holds_the_counts_that_the_count_check_accepts(rng, rate):
    count = run(rng.poisson(rate, (3000, 1)), "counts").checks[100:, 0]
    inside = (count[:, LOW] <= count[:, OBSERVED]) & (count[:, OBSERVED] <= count[:, HIGH])
    assert (count[inside, P_VALUE] > 0.009).all()
    assert (count[~inside, P_VALUE] < 0.035).all()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [True, True, True]),
        ({"count_direction": "up"}, [True, False, True]),
        ({"count_direction": "down"}, [False, True, True]),
        ({"min_count_change": 0.6}, [True, False, True]),
        ({"min_feature_change": 2.0}, [True, True, False]),
        ({"checks": ["location", "drift"]}, [False, False, True]),
        ({"checks": ["count"]}, [True, True, False]),
    ],
    ids=str,
)
def test_settings_choose_what_alarms(settings, expected):
    rng = np.random.default_rng(0)
    history = poisson_patterns(rng, 100, rate=200)
    changes = ({"rate": 400}, {"rate": 100}, {"rate": 200, "mean": 1})
    found = [alarms(history + poisson_patterns(rng, 1, **c), **settings)[-1] for c in changes]
    assert found == expected


def test_a_level_that_may_not_alarm_is_still_adopted(rng):
    counts = rng.poisson(np.repeat([1000, 100, 300], [100, 40, 1]))[:, None]
    found = alarms(counts, kind="counts", count_direction="up")
    assert not found[100:110].any()
    assert found[-1]


def test_alpha_and_the_settings_leave_the_fingerprint_alone():
    changed = build_detector("calibrated", {"checks": ["count"]}, Context(alpha=1e-5, window=60))
    assert changed.fingerprint() == build_detector("calibrated").fingerprint()
    assert (
        changed.fingerprint()
        != build_detector("calibrated", {}, Context(season=86_400)).fingerprint()
    )


def test_a_gross_change_alarms_at_a_tiny_alpha(rng):
    findings = run(poisson_patterns(rng, 300, rate=30) + poisson_patterns(rng, 1, rate=300))
    assert findings.p_value[-1] < 1e-5


def test_a_season_shorter_than_two_windows_is_refused():
    with pytest.raises(SettingsError, match="season"):
        build_detector("calibrated", {}, Context(season=3600, window=3600))


def test_sixty_four_dimensions(rng):
    windows = poisson_patterns(rng, 150, dimension=64)
    windows[-1][:, 40] += 6
    findings = run(windows)
    assert (findings.p_value < 0.01).mean() < 0.04
    assert last_cause(findings)[1][FEATURE] == 40


def test_state_is_small_and_described_in_the_users_units(rng):
    states = [b""]
    windows = [5 * window for window in poisson_patterns(rng, 200, mean=20)]
    run(windows, states=states, checks=[name for name in NAMES if name != "local"])
    assert len(states[0]) <= 3000
    found = build_detector("calibrated").describe(states[0], "points", 2)
    assert found["usual_count"] == pytest.approx([10], rel=0.1)
    assert found["feature_means"] == pytest.approx([100, 100], abs=1)
    assert found["feature_standard_deviations"] == pytest.approx([5, 5], rel=0.1)


@pytest.mark.parametrize("season", [None, 7.0])
def test_damaged_state_is_refused_or_survived(rng, season):
    detector = build_detector("calibrated", {}, Context(season=season))
    windows, states = [*poisson_patterns(rng, 30), EMPTY], [b""]
    observe(detector, windows, states=states, times=np.arange(31.0))
    for damaged in (states[0][:-8], b"\xff" * len(states[0])):
        with pytest.raises(StateError):
            observe(detector, windows, states=[damaged])
    first_word = detector._layout(Shape(1, 2), is_fine=False).places[0].key // 8
    for _ in range(100):
        row = np.frombuffer(states[0]).copy()
        places = rng.integers(first_word, min(len(row), first_word + 260), size=12)
        row[places] = rng.choice([-1e300, -1, 0, 1e-300, 3.5, 1e18, 1e300], size=12)
        findings = observe(
            detector, windows[-14:], states=[row.tobytes()], times=np.arange(31.0, 45)
        )
        p = findings.p_value[findings.status == SCORED]
        assert ((p >= 0) & (p <= 1)).all()


def test_state_stored_in_the_first_format_is_still_understood():
    """The fixture is 200 windows of Poisson(10) points about (100, 100), with σ 5."""
    state = (FIXTURES / "calibrated-v1" / "state.bin").read_bytes()
    detector = build_detector("calibrated")
    assert detector.fingerprint() == "v1"
    assert detector.describe(state, "points", 2)["feature_means"] == pytest.approx(
        [100, 100], abs=1
    )
    usual = 100 + 5 * np.random.default_rng(0).normal(size=(10, 2))
    assert list(alarms([usual, usual + 20], states=[state])) == [False, True]
