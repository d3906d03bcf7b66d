"""The check `local`: what it finds, where it says that is, and what it leaves alone."""

import numpy as np
import pytest

from benchmarks.accuracy import local, local_cases
from benchmarks.accuracy.measures import alarm_rate
from benchmarks.accuracy.scan import Scan
from benchmarks.accuracy.streams import p_values
from rfsstream.detectors.calibrated import Calibrated
from rfsstream.detectors.calibrated.state import Shape
from rfsstream.detectors.contract import DIRECTION, EXPECTED, OBSERVED, P_VALUE, SCORED
from rfsstream.detectors.registry import build_detector
from tests.support.detectors import assert_sound, observe, poisson_patterns

NAMES = [check.name for check in Calibrated.checks]
LOCAL = NAMES.index("local")
OTHERS = [name for name in NAMES if name != "local"]
# The least power for each of `CASES`.
POWERS = (0.8, 0.97, 0.4, 0.55, 0.93, 0.45, 0.95, 0.6, 0.4, 0.9)


def run(windows, states=None, **settings):
    findings = observe(build_detector("calibrated", settings), windows, states=states)
    assert_sound(findings, windows[-1].shape[1])
    return findings


def with_cluster(rng, dimension=2, rate=50, points=20, windows=200):
    stream = poisson_patterns(rng, windows, rate, dimension)
    stream[-1][:points] = rng.normal(0.7, 0.01, (points, dimension))
    return stream


def distance(region, place):
    """In radii."""
    return np.linalg.norm((np.asarray(place) - region[0]) / region[1])


@pytest.mark.parametrize(("case", "power"), [*zip(local_cases.CASES, POWERS, strict=True)])
def test_simulated_changes_are_caught(case, power, rng):
    keys = 20
    outcome = local.run_case(*case[1:], rng, keys)
    assert outcome.caught >= power - 2 * np.sqrt(power * (1 - power) / (5 * keys))


@pytest.mark.parametrize("name", local_cases.AWKWARD)
def test_awkward_scenes_are_normal_and_hide_no_cluster(name, rng):
    streams = local.awkward_stream(name, 1500, rng)
    assert alarm_rate(p_values(streams)) <= 0.025
    assert local.copies_caught(streams, rng) >= 0.9


@pytest.mark.parametrize("dimension", [1, 2, 3, 10])
def test_a_cluster_is_located_in_the_users_units(dimension, rng):
    centre, scale = 1e6 * np.arange(dimension), 10.0 ** np.linspace(-3, 3, dimension)
    findings = run([centre + scale * w for w in with_cluster(rng, dimension)])
    region, details = findings.regions[199], findings.checks[-1, LOCAL]
    assert findings.cause[-1] == LOCAL
    assert distance(region, centre + 0.7 * scale) < 0.5
    assert (region[1] < scale).all()
    assert details[DIRECTION] == 1
    assert details[OBSERVED] >= 18
    assert details[EXPECTED] < 6


def test_a_region_that_dims_is_located(rng):
    stream = [rng.random((n, 2)) for n in rng.poisson(1000, 100)]
    is_dim = np.linalg.norm(stream[-1] - [0.3, 0.6], axis=1) < 0.2
    stream[-1] = stream[-1][~is_dim | (rng.random(len(is_dim)) < 0.05)]
    findings = run(stream)
    details = findings.checks[-1, LOCAL]
    assert distance(findings.regions[99], [0.3, 0.6]) < 1
    assert details[DIRECTION] == -1
    assert details[OBSERVED] < details[EXPECTED] / 3


def test_the_region_comes_with_another_checks_alarm(rng):
    stream = with_cluster(rng, rate=50, points=0)
    stream[-1] = np.vstack([rng.normal(size=(50, 2)), rng.normal(0.7, 0.02, (14, 2)), [[0, 1e3]]])
    findings = run(stream)
    assert findings.cause[-1] != LOCAL
    assert distance(findings.regions[199], [0.7, 0.7]) < 1
    assert (findings.p_value[list(findings.regions)] < 0.01).all()


@pytest.mark.parametrize("rate", [30, 400])
def test_neither_order_nor_units_matter(rate, rng):
    stream = [w.round(1) for w in poisson_patterns(rng, 80, rate, dimension=4)]  # with ties
    changed = [rng.permutation(w) * [1e-3, 7, 1e5, 1] + [5, -40, 0, 1e3] for w in stream]
    found, expected = (run(s).checks[:, LOCAL, P_VALUE] for s in (changed, stream))
    assert (expected[40:] < 1).any()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_an_incident_ends_with_its_cluster(rng):
    alarms = []
    for _ in range(20):
        stream = poisson_patterns(rng, 212, 50)
        for window in stream[200:206]:
            window[:5] = rng.normal(1, 0.02, (5, 2))
        alarms.append(run(stream).p_value < 0.01)
    assert np.all(alarms, axis=0)[203:206].all()
    assert np.mean(np.sum(np.array(alarms)[:, 206:], axis=1)) < 0.5


def test_a_lasting_cluster_becomes_normal_and_hides_no_other(rng):
    stream = poisson_patterns(rng, 300, 60)
    for window in stream[150:]:
        window[:15] = rng.normal(1, 0.02, (15, 2))
    stream[-1][15:30] = rng.normal(-1, 0.02, (15, 2))
    findings = run(stream)
    assert findings.p_value[150] < 0.01
    assert alarm_rate(findings.p_value[170:-1]) < 0.04
    assert distance(findings.regions[299], [-1, -1]) < 1


@pytest.mark.parametrize("settings", [{"min_count": 30}, {"min_feature_change": 1.5}], ids=str)
def test_settings_rule_out_small_clusters(settings, rng):
    stream = with_cluster(rng, points=12)
    assert run(stream, checks=["local"]).p_value[-1] < 0.01
    assert run(stream, checks=["local"], **settings).p_value[-1] > 0.01


def test_it_is_absent_where_it_can_say_nothing(rng):
    for stream in (list(rng.normal(size=(200, 1, 2))), poisson_patterns(rng, 60, 30, 11)):
        findings = run(stream)
        assert findings.status[-1] == SCORED
        assert np.isnan(findings.checks[:, LOCAL]).all()


def test_points_that_never_change_never_alarm(rng):
    assert (run([rng.normal(size=(40, 2))] * 400).checks[40:, LOCAL, P_VALUE] > 0.01).all()


def test_its_state_is_small_and_optional(rng):
    stream, small, full = with_cluster(rng), [b""], [b""]
    run(stream[:100], small, checks=OTHERS)
    run(stream[:100], full)
    assert len(small[0]) <= 3000
    assert len(full[0]) - len(small[0]) <= 2200
    findings = run(stream[100:], small)
    assert (findings.status == SCORED).all()
    assert findings.cause[-1] == LOCAL


def test_damaged_state_is_survived(rng):
    stream, states = poisson_patterns(rng, 70, 30), [b""]
    run(stream[:50], states)
    start, stop = build_detector("calibrated")._layout(Shape(1, 2), False).spans["local"]
    for damage in (3, 30, 3000) * 30:
        row = np.frombuffer(states[0], np.uint8).copy()
        row[rng.integers(start, stop, damage)] = rng.choice([0, 1, 127, 128, 255], damage)
        assert (run(stream[50:], [row.tobytes()]).status == SCORED).all()


def test_the_peer_finds_a_cluster_and_a_dark_region(rng):
    scene = local_cases.DISC
    scan = Scan(scene.patterns(100, rng))
    usual = max(scan.scores(100, scene.patterns(20, rng)))
    for change in (local_cases.cluster(15), local_cases.dark(3)):
        assert max(scan.scores(100, change(scene, rng)[0])) > usual
