"""Trends, wandering levels and lasting changes, at the small alphas that fleets use."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy import lasting
from benchmarks.accuracy.measures import alarm_rate, incident_starts
from benchmarks.accuracy.simulated import Process
from benchmarks.accuracy.streams import Streams, observe, p_values
from rfsstream.detectors.contract import EXPECTED, HIGH, LOW
from rfsstream.detectors.registry import build_detector
from tests.support import detectors


def of_counts(counts):
    """Keys × windows of one series."""
    counts = np.atleast_2d(counts).astype(float)
    return Streams(counts.reshape(-1, 1), np.ones(counts.shape, dtype=np.int64), "counts")


@pytest.mark.parametrize(
    ("change", "least"), [*zip(lasting.CHANGES, [0.95, 0.95, 0.95, 0.8, 0.8, 0.9], strict=True)]
)
def test_a_lasting_change_alarms_at_one_false_alarm_a_month(change, least, rng):
    keys = 100 if change[1] < 1000 else 30
    assert lasting.share_caught(lasting.with_change(*change, keys, rng)) >= least


@pytest.mark.parametrize("alpha", [1e-6, 1e-12])
def test_a_change_is_not_adopted_before_it_has_alarmed(alpha, rng):
    counts = rng.poisson(np.repeat([100, 75], [500, 100]), (30, 600))
    findings = observe(of_counts(counts), alpha=alpha)
    alarms, adopted = (
        a.reshape(30, -1)[:, 500:] for a in (findings.p_value < alpha, findings.rebaselined)
    )
    assert alarms.any(axis=1).mean() >= 0.9
    both = alarms.any(axis=1) & adopted.any(axis=1)
    assert (alarms.argmax(axis=1) <= adopted.argmax(axis=1))[both].all()


def test_an_outbreak_does_not_raise_its_own_limit(rng):
    rates = np.r_[np.full(200, 2.0), 8 * 1.35 ** np.arange(14)]
    findings = observe(of_counts(rng.poisson(rates)))
    assert (findings.p_value[203:] < 0.01).all()
    assert not findings.rebaselined[200:].any()
    assert findings.checks[200:, 0, HIGH].max() < 20


def test_an_earlier_outage_does_not_hide_the_next(rng):
    rates = np.full(3000, 100.0)
    rates[1000:1004] = rates[2990:] = 40
    p = p_values(of_counts(rng.poisson(rates, (20, 3000))), lasting.MONTHLY_ALPHA)
    assert (p[:, 2990:] < lasting.MONTHLY_ALPHA).any(axis=1).mean() >= 0.9


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_key_stays_warm_through_a_change_that_it_adopts(factor, rng):
    counts, states = rng.poisson(np.repeat([1000, 1000 * factor], [200, 15]))[:, None], [b""]
    findings = detectors.observe(build_detector("calibrated"), counts, "counts", states, 1)
    assert findings.rebaselined.any()
    assert np.isfinite(findings.p_value[8:]).all()


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(("growth", "fall"), [(1.003, 0.5), (1.001, 0.7), (0.997, 0.5)])
def test_steady_growth_neither_alarms_nor_blinds(growth, fall, noisy, rng):
    rates = 1000 * growth ** np.arange(301.0)
    rates[-1] *= fall
    findings = observe(of_counts(rng.poisson(rates, (20, 301)) if noisy else rates.round()))
    p = findings.p_value.reshape(-1, 301)
    assert alarm_rate(p[:, :-1]) <= 0.0125
    assert (p[:, -1] < 0.01).all()
    assert findings.checks[-1, 0, EXPECTED] == pytest.approx(rates[-1] / fall, rel=0.06)


def test_a_moving_feature_neither_alarms_nor_blinds(rng):
    streams = Process("Gaussian", 30, 2).draw(20, 400, rng)
    windows = streams.window_of_row()
    streams.values[:, 1] += 0.05 * windows - 1.5 * (windows == 399)
    p = p_values(streams)
    assert alarm_rate(p[:, :-1]) <= 0.0125
    assert (p[:, -1] < 0.01).mean() >= 0.9


def test_the_band_follows_a_wandering_series(rng):
    weeks = np.arange(300)
    counts = rng.poisson(30_000 * np.exp(np.sin(2 * np.pi * weeks / 52) + rng.normal(0, 0.03, 300)))
    band = observe(of_counts(counts)).checks[100:, 0]
    assert np.median(band[:, HIGH] / band[:, LOW]) < 1.8


def test_falls_do_not_hide_rises(rng):
    rates = np.full((40, 300), 1000.0) * rng.gamma(400, 1 / 400, (40, 300))
    rates[:, 5::23] *= 0.3
    rates[:, -1] *= 1.5
    assert (p_values(of_counts(rng.poisson(rates)))[:, -1] < 0.01).mean() >= 0.8


@pytest.mark.parametrize(
    ("process", "least", "most"),
    [
        (Process("Gaussian", 10, 2), 0.2, 2),
        (Process("t₃", 10, 2, dispersion=0.5), 0, 2),
        (replace(Process("Gaussian", 10, 2), level="AR(1) level"), 0, 3),
        (replace(Process("Gaussian", 10, 2), level="trend"), 0, 3),
    ],
    ids=str,
)
def test_a_small_alpha_is_held(process, least, most, rng):
    """Over 150,000 windows, so with two standard errors to spare."""
    assert least <= lasting.times_alpha(process, 15, 10_000, rng) <= most + 2 * (most / 15) ** 0.5


def test_min_count_silences_a_lone_point(rng):
    counts = rng.random((30, 600)) < 0.004
    assert (p_values(of_counts(counts)) < 0.01).any()
    assert not (p_values(of_counts(counts), settings={"min_count": 2}) < 0.01).any()
    burst = of_counts(np.r_[counts[0], 5])
    assert p_values(burst, settings={"min_count": 5})[0, -1] < 0.01
    assert p_values(burst, settings={"min_count": 6})[0, -1] > 0.01


@pytest.mark.parametrize("rate", [0.3, 2, 50])
def test_a_one_sided_count_holds_alpha(rate, rng):
    settings = {"checks": ["count"], "count_direction": "up"}
    p = p_values(of_counts(rng.poisson(rate, (60, 1500))), settings=settings)
    assert 0.003 <= alarm_rate(p) <= 0.01


def test_an_incident_does_not_flicker_at_a_small_alpha(rng):
    counts = rng.poisson(np.repeat([100, 60], [1000, 9]), (30, 1009))
    alarms = p_values(of_counts(counts), 1e-4)[:, 1000:] < 1e-4
    assert (incident_starts(alarms).sum(axis=1) == 1).mean() >= 0.8
