"""Features that wrap around."""

import numpy as np
import pytest

from rfsstream.detectors.calibrated import Calibrated
from rfsstream.detectors.contract import DIRECTION, HIGH, LOW, OBSERVED, SCORED
from rfsstream.detectors.registry import build_detector
from tests.support.detectors import assert_sound, observe, poisson_patterns

LOCATION = [check.name for check in Calibrated.checks].index("location")


def run(windows, periods=(360.0, 0.0), **options):
    findings = observe(build_detector("calibrated"), windows, periods=periods, **options)
    assert_sound(findings, 2)
    return findings


def wrapped(windows, lowest=-180):
    return [np.column_stack([(w[:, 0] - lowest) % 360 + lowest, w[:, 1]]) for w in windows]


def around(rng, centre, windows=150):
    return [5 * w + [centre, 0] for w in poisson_patterns(rng, windows, 40)]


@pytest.mark.parametrize(("centre", "lowest"), [(179, -180), (1, 0), (90, 0)])
def test_the_seam_makes_no_difference(centre, lowest, rng):
    windows = around(rng, centre)
    expected = run(windows, periods=()).p_value
    turned = [w + np.outer(rng.integers(-3, 4, len(w)), [360, 0]) for w in windows]
    for same in (wrapped(windows, lowest), turned):
        np.testing.assert_allclose(run(same).p_value, expected, rtol=1e-4)


@pytest.mark.parametrize(("centre", "lowest"), [(180, -180), (360, 0)])
def test_alarms_are_in_the_users_range(centre, lowest, rng):
    windows = around(rng, centre)
    windows[-1][:, 0] += 10
    windows[-8][:20] = rng.normal([centre + 4, 3], 0.1, (20, 2))
    findings = run(wrapped(windows, lowest))
    details = findings.checks[-1, LOCATION]
    assert details[DIRECTION] == 1
    assert details[[OBSERVED, LOW, HIGH]] - lowest == pytest.approx([10, 358, 2], abs=2)
    assert findings.regions[142][0] == pytest.approx([lowest + 4, 3], abs=0.3)


def test_a_heading_may_go_round_and_round(rng):
    windows = [w + np.array([0.5 * at, 0]) for at, w in enumerate(around(rng, 0, 1600))]
    expected = run(windows, periods=()).p_value
    np.testing.assert_allclose(run(wrapped(windows, 0)).p_value, expected, rtol=1e-3)


@pytest.mark.parametrize("width", [10, 1000])
def test_opposite_or_uniform_headings_keep_the_rate(width, rng):
    windows = [width * w for w in poisson_patterns(rng, 3000, 20)]
    for window in windows:
        window[:, 0] += 180 * rng.integers(2, size=len(window))
    assert (run(wrapped(windows)).p_value < 0.01).mean() < 0.018


@pytest.mark.parametrize("centre", [-120, 10, 170, 300])
def test_a_key_stored_without_a_period_carries_on(centre, rng):
    windows, states = around(rng, centre), [b""]
    run(windows[:100], periods=(), states=states)
    expected = run(windows[100:], periods=(), states=list(states)).p_value
    np.testing.assert_array_equal(run(windows[100:], states=states).p_value, expected)


def test_batches_and_unlearned_windows_leave_no_trace(rng):
    windows, others = wrapped(around(rng, 180, 60)), around(rng, 0, 60)
    mixed = [window for pair in zip(others, windows, strict=True) for window in pair]
    whole, parts = [b""], [b""]
    expected = run(windows, states=whole).p_value
    found = run(mixed, states=parts, batch_size=7, learn=np.arange(120) % 2).p_value
    np.testing.assert_array_equal(found[1::2], expected)
    assert parts == whole


@pytest.mark.parametrize("period", [1e-100, 360.0, 1e100])
def test_hostile_values_do_no_harm(period, rng):
    usual = around(rng, 180, 60)
    hostile = [usual[0] * factor for factor in (1e97, -1e97, 1e-300, 0, [np.nan, 1])]
    findings = run([*hostile, *usual, *hostile, usual[0][:0], *usual], periods=(period, 0.0))
    assert findings.status[-1] == SCORED
    assert not findings.overflowed
