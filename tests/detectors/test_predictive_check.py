import json

import numpy as np
import pytest
from scipy import stats

from rfsstream.detectors import contract
from rfsstream.detectors.contract import P_VALUE, Context
from rfsstream.detectors.registry import build_detector
from rfsstream.errors import SettingsError
from tests.support.commands import run_program, write_events
from tests.support.detectors import observe, poisson_patterns
from tests.support.paths import FIXTURES

REFERENCE = FIXTURES / "predictive_check.jsonl"
STREAMS = [json.loads(line) for line in REFERENCE.read_text().splitlines()]
COUNT, LOCATION = range(2)
PRIOR = {"c": 50.5, "d": 5, "m": [0, 0], "l": 50, "nu": 48, "psi": [[49, 0], [0, 49]]}


def detector(alpha=0.01, **settings):
    return build_detector("predictive-check", settings, Context(alpha=alpha))


def close(value):
    """The reference's own sums carry rounding: it has 4e-16 where the statistic is 0."""
    return value and pytest.approx(value, rel=1e-6, abs=1e-12 if 1e-17 < value < 1e-15 else 0)


@pytest.mark.parametrize("stream", STREAMS, ids=lambda stream: stream["name"])
def test_the_reference_streams_through_the_score_command(stream, tmp_path):
    events = write_events(tmp_path / "events.jsonl", ({"points": p} for p in stream["patterns"]))
    settings = dict(stream["settings"])
    flags = ["--detector", "predictive-check", "--alpha", settings.pop("alpha")]
    for name, value in settings.items():
        flags += ["--set", f"{name}={json.dumps(value) if name == 'prior' else value}"]
    scores = run_program("score", events, *flags).json_lines()
    for score, expected in zip(scores, stream["expected"], strict=True):
        assert score["status"] == ("scored" if expected else "warming_up")
        if expected:
            checks = score["checks"]
            assert checks["count"]["p_value"] == close(expected["p_count"])
            assert checks.get("location", {}).get("p_value") == close(expected["p_location"])
            assert score["statistic"] == close(expected["statistic"])
            assert score["p_value"] == close(expected["p_value"])
            assert score["alarm"] == expected["alarm"]


def test_the_informative_prior_is_the_papers(rng):
    patterns = poisson_patterns(rng, 10)
    named, table = (observe(detector(prior=prior), patterns) for prior in ("informative", PRIOR))
    assert named.p_value.tolist() == table.p_value.tolist()


def test_a_prior_fades_while_the_dimension_is_unknown(rng):
    check, states, pattern = detector(1e-12, prior=PRIOR), [b""], rng.normal(size=(8, 2))
    observe(check, [[], []], states=states)
    weight, freedom = 50 * 0.81, 48 * 0.81 - 1
    distance = np.sum(pattern.mean(axis=0) ** 2) / (49 * 0.81) / (1 / 8 + 1 / weight)
    expected = stats.f.sf(distance * freedom / 2, 2, freedom)
    assert observe(check, [pattern], states=states).checks[0, LOCATION, P_VALUE] == close(expected)


def test_the_exact_location_test_is_uniform_from_the_second_window(rng):
    patterns = rng.normal(size=(8000, 4, 3))
    findings = observe(detector(discount=1), patterns, key_index=np.arange(8000) // 2)
    assert stats.kstest(findings.checks[1::2, LOCATION, P_VALUE], "uniform").pvalue > 0.001


def test_an_alarm_says_what_changed_and_is_not_learned(rng):
    check, states = detector(), [b""]
    observe(check, poisson_patterns(rng, 30), states=states)
    before = states.copy()
    moved, crowded = rng.normal([0, -4], size=(10, 2)), rng.normal(size=(60, 2))
    findings = observe(check, [moved, crowded], states=states)
    assert states == before
    assert findings.cause.tolist() == [LOCATION, COUNT]
    location, count = findings.checks[0, LOCATION], findings.checks[1, COUNT]
    assert (location[contract.FEATURE], location[contract.DIRECTION]) == (1, -1)
    assert location[contract.OBSERVED] == pytest.approx(moved[:, 1].mean())
    assert count[contract.LOW] < count[contract.EXPECTED] < count[contract.HIGH] < 60
    assert (count[contract.OBSERVED], count[contract.DIRECTION]) == (60, 1)


def test_a_count_that_alarms_is_outside_its_range(rng):
    counts = rng.poisson(0.7, size=(5000, 1))
    findings = observe(detector(0.05), counts, "counts")
    alarms = findings.checks[findings.p_value < 0.05, COUNT]
    assert len(alarms) > 20
    assert (alarms[:, contract.OBSERVED] > alarms[:, contract.HIGH]).all()


def test_a_short_day_expects_fewer_points():
    counts, exposure = [[240_000]] * 20 + [[230_000]], [1] * 20 + [23 / 24]
    assert observe(detector(), counts, "counts", exposure=exposure).p_value[-1] > 0.9
    assert observe(detector(), counts, "counts").p_value[-1] < 1e-9


@pytest.mark.parametrize("extra", [lambda x: 0 * x + 0.1, lambda x: x, lambda x: 1.8 * x + 32])
def test_a_constant_or_copied_feature_changes_nothing(rng, extra):
    patterns = [*poisson_patterns(rng, 30), rng.normal([0, 4], size=(10, 2))]
    padded = [np.column_stack([extra(pattern[:, 0]), pattern]) for pattern in patterns]
    findings = observe(detector(), padded)
    assert findings.p_value[1:] == pytest.approx(observe(detector(), patterns).p_value[1:])
    assert findings.p_value[-1] < 0.01
    assert findings.checks[-1, LOCATION, contract.FEATURE] == 2


def test_after_identical_patterns_only_a_far_one_alarms(rng):
    pattern = rng.normal(size=(6, 2))
    findings = observe(detector(), [pattern] * 200 + [np.nextafter(pattern, 9), pattern + 50])
    assert (findings.p_value[1:-1] > 0.5).all()
    assert findings.p_value[-1] < 1e-9


def test_a_repeated_point_leaves_only_the_count_to_check(rng):
    findings = observe(detector(), [[[0.1, 0.7]] * 3] * 50 + poisson_patterns(rng, 5, rate=4))
    assert np.isnan(findings.checks[:50, LOCATION, P_VALUE]).all()
    assert np.isfinite(findings.p_value[1:]).all()
    assert np.isfinite(findings.checks[-1, LOCATION, P_VALUE])


def test_a_long_silence_does_not_underflow(rng):
    patterns = [rng.normal(size=(2, 2))] * 5 + [[]] * 100_000 + [rng.normal(size=(10, 2))]
    findings = observe(detector(), patterns)
    assert (findings.p_value[1:-1] > 0.01).all()
    assert np.isfinite(findings.statistic[-1])
    assert findings.p_value[-1] < 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"discount": 1.5}, "discount"),
        ({"prior": "flat"}, "prior"),
        ({"prior": PRIOR | {"c": float("nan")}}, "prior.c"),
        ({"prior": PRIOR | {"psi": [[1]]}}, "psi must be 2 rows"),
        ({"prior": PRIOR | {"psi": [[1, 2], [2, 1]]}}, "positive semi-definite"),
        ({"prior": PRIOR | {"psi": [[-1, 0], [0, 1]]}}, "positive semi-definite"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(SettingsError, match=message):
        detector(**settings)


def test_shapes_that_it_cannot_score_are_refused():
    assert "dimension 2, not 3" in detector(prior=PRIOR).refusal("points", 3)
    assert "one series" in detector().refusal("counts", 2)
