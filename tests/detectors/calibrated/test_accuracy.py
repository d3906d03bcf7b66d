"""Quick forms of the simulated figures in docs/accuracy.md."""

import numpy as np
import pytest

from benchmarks.accuracy.measures import alarm_rate, f1, median_delay
from benchmarks.accuracy.simulated import (
    HISTORY,
    IN_CONTROL,
    PAPER_SCENARIOS,
    Process,
    changed,
    sparse_counts,
    with_bursts,
)
from benchmarks.accuracy.streams import Streams, observe, p_values


def sampling_error(rate, windows):
    """Two standard errors of a measured rate."""
    return 2 * np.sqrt(rate / windows)


@pytest.mark.parametrize("process", [p for p in IN_CONTROL if p.rate <= 100], ids=str)
def test_in_control_streams_alarm_as_often_as_asked(process, rng):
    keys = int(min(60, 4000 / (process.rate * process.dimension)))
    p = p_values(process.draw(keys, 600, rng))
    later = p[:, HISTORY:]
    assert alarm_rate(later) >= 0.005 - sampling_error(0.005, later.size)
    assert alarm_rate(later) <= 0.0125 + sampling_error(0.0125, later.size)
    assert alarm_rate(later, 0.001) <= 0.0015 + sampling_error(0.0015, later.size)
    assert alarm_rate(p[:, :30]) <= 0.02


def test_a_very_busy_key_keeps_its_rate(rng):
    counts = rng.poisson(5000 * rng.gamma(20, 1 / 20, 20_000))
    assert 0.005 <= alarm_rate(p_values(Streams.of_counts(counts))) <= 0.0125


def test_correlated_series_keep_their_rate(rng):
    counts = rng.poisson(rng.gamma(3, 1 / 3, (20_000, 1)) * [0.2, 3, 10, 500])
    assert 0.005 <= alarm_rate(p_values(Streams.of_counts(counts))) <= 0.0125


def test_p_values_are_flat(rng):
    p = p_values(Process("t₃", 20, 2, dispersion=0.3).draw(20, 1000, rng))[:, HISTORY:]
    shares = np.histogram(p, bins=5, range=(0, 1))[0] / p.size
    np.testing.assert_allclose(shares, 0.2, atol=0.03)


def test_little_power_is_lost_where_the_papers_model_holds(rng):
    losses = []
    for rate, shift in PAPER_SCENARIOS:
        streams = changed(500, rng, rate=10, new_rate=rate, shift=shift, history=HISTORY - 1)
        theirs = p_values(streams, detector="predictive-check", settings={"discount": 0.95})
        scores = [
            f1(alarm_rate(p[:, -1]), alarm_rate(p[:, -2])) for p in (theirs, p_values(streams))
        ]
        losses.append(scores[0] - scores[1])
    assert np.mean(losses) <= 0.07


@pytest.mark.parametrize("change", [{"scale": 2}, {"scale": 0.5}, {"far_point": 8}], ids=str)
def test_a_change_of_shape_is_caught_at_once(change, rng):
    assert alarm_rate(p_values(changed(200, rng, **change))[:, -1]) >= 0.8


def test_a_small_lasting_shift_is_caught_and_adopted(rng):
    streams = changed(200, rng, shift=0.2, windows=100)
    findings = observe(streams)
    p = findings.p_value.reshape(streams.sizes.shape)
    assert median_delay(p[:, HISTORY:] < 0.01) <= 15
    assert findings.rebaselined.reshape(p.shape)[:, HISTORY:].any(axis=1).mean() > 0.5
    assert alarm_rate(p[:, -50:]) <= 0.0125


def test_earlier_bursts_do_not_hide_a_later_one(rng):
    bursts = np.arange(100, 200, 20)
    assert alarm_rate(p_values(with_bursts(40, rng, bursts))[:, bursts]) >= 0.9


@pytest.mark.parametrize("series", [1, 16])
@pytest.mark.parametrize("mean", [0.02, 0.1])
def test_sparse_counts_hold_the_rate_at_every_age(mean, series, rng):
    """A first case after many zeros is far out in standard deviations, and yet likely."""
    for p in np.split(p_values(sparse_counts(mean, series, rng)), [30, 100, 250], axis=1):
        assert alarm_rate(p) <= 0.0125 + sampling_error(0.0125, p.size)


def test_a_first_case_is_no_alarm_but_a_few_are():
    one, five = (p_values(Streams.of_counts([0] * 60 + [cases]))[0, -1] for cases in (1, 5))
    assert five < 0.01 < one


def test_a_short_stream_with_disasters_keeps_its_rate_and_finds_them(rng):
    """Three disasters in a year are most of its alpha, so little is left for the other days."""
    keys, days = 300, 365
    disasters = rng.permuted(np.tile(np.arange(days) < 3, (keys, 1)), axis=1)
    sizes = rng.poisson(np.where(disasters, 12, 100))
    p = p_values(Streams(rng.standard_normal((sizes.sum(), 1)), sizes))
    assert alarm_rate(p) <= 0.0125
    assert alarm_rate(p[:, 30:][disasters[:, 30:]]) >= 0.95
