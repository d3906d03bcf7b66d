import numpy as np
import pytest

from benchmarks.accuracy.measures import alarm_rate
from benchmarks.accuracy.streams import DAY, HOUR, WEEK, Streams, observe, p_values


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def rhythm(times, season=DAY):
    return 200 * np.exp(1.5 * np.sin(2 * np.pi * times / season))


def hourly(counts, **rest):
    rest.setdefault("times", HOUR * np.arange(len(counts)))
    return Streams.of_counts(counts, season=DAY, window=HOUR, **rest)


@pytest.mark.parametrize(("step", "season"), [(DAY, WEEK), (HOUR, DAY), (HOUR / 2, WEEK)])
@pytest.mark.parametrize("known", [True, False])
def test_a_peak_count_is_an_alarm_in_the_trough(rng, step, season, known):
    period = round(season / step)
    times = step * np.arange(max(6 * period, 1400) // period * period + 3 * period // 4 + 1)
    counts = rng.poisson(rhythm(times, season))
    counts[-1] = 200
    jitter = 0 if known else rng.uniform(0, 0.05 * step, len(times))
    window = step if known else None
    p = p_values(Streams.of_counts(counts, times=times + jitter, season=season, window=window))[0]
    assert np.isfinite(p).argmax() == 2 * period
    assert alarm_rate(p) < 0.02
    assert p[-1] < 0.01


@pytest.mark.parametrize("window", [HOUR, None])
def test_windows_without_a_time(rng, window):
    rates = rhythm(HOUR * np.arange(24 * 20 + 19))
    rates[-1] = 200
    p = p_values(Streams.of_counts(rng.poisson(rates), season=DAY, window=window))[0]
    assert alarm_rate(p) < 0.025
    assert (p[-1] < 0.01) == (window is not None)  # with no step either, there is no season


@pytest.mark.parametrize("change", [-HOUR, HOUR])
def test_hourly_windows_across_a_clock_change(rng, change):
    times = HOUR * np.arange(24 * 32)
    times[24 * 30 + 2 :] += change
    p = p_values(hourly(rng.poisson(rhythm(times)), times=times))[0]
    assert (p[24 * 30 :] < 0.01).sum() <= 2


@pytest.mark.parametrize("hours", [23, 25])
@pytest.mark.parametrize("share_of_the_hour", [0, 1 / 24, 0.25])
@pytest.mark.parametrize("season", [None, WEEK])
def test_a_short_or_long_day_is_no_alarm(hours, share_of_the_hour, season):
    counts = np.random.default_rng(0).poisson(1e5, 101)
    counts[-1] = 1e5 * (1 + (hours - 24) * share_of_the_hour)
    rest = {"times": DAY * np.arange(101), "exposure": np.r_[np.ones(100), hours / 24]}
    assert p_values(Streams.of_counts(counts, season=season, **rest))[0, -1] > 0.1
    counts[-1] = 3e4
    assert p_values(Streams.of_counts(counts, season=season, **rest))[0, -1] < 0.01


def test_a_lasting_jump_keeps_the_rhythm(rng):
    rates = rhythm(HOUR * np.arange(24 * 25))
    rates[24 * 20 :] *= 10
    findings = observe(hourly(rng.poisson(rates)))
    found, adopted = findings.p_value[24 * 20 :] < 0.01, findings.rebaselined[24 * 20 :].argmax()
    assert adopted >= 7
    assert found[: adopted + 1].all()
    assert found[adopted + 1 :].mean() < 0.04


def test_a_new_daily_job_becomes_normal(rng):
    rates = np.full((40, 24), 50.0)
    rates[20:, 3:5] = 500
    p = p_values(hourly(rng.poisson(rates.ravel()))).reshape(rates.shape)
    assert (p[20, 3:5] < 0.01).all()
    assert alarm_rate(p[24:, 3:5]) < 0.15


def test_empty_nights_are_normal_and_an_empty_day_is_not(rng):
    rates = np.tile(np.repeat([0.0, 40.0], 12), 30)
    rates[-8:] = 0
    found = p_values(hourly(rng.poisson(rates)))[0] < 0.01
    assert not found[:-12][rates[:-12] == 0].any()
    assert found[-8:].all()


def test_a_wild_first_day_is_forgotten(rng):
    counts = rng.poisson(np.resize([100, 100, 100, 100, 100, 30, 20], 36))
    counts[0], counts[-1] = 100_000, 20
    p = p_values(Streams.of_counts(counts, times=DAY * np.arange(36), season=WEEK, window=DAY))[0]
    assert (p[:-1] < 0.01).sum() <= 2
    assert p[-1] < 0.01


def test_a_wild_first_location_is_forgotten(rng):
    patterns = [mean + rng.normal(size=(20, 2)) for mean in [1e6] + [0] * 29 + [3]]
    p = p_values(Streams.of_patterns(patterns, times=DAY * np.arange(31), season=WEEK))[0]
    assert (p[:-1] < 0.01).sum() <= 2
    assert p[-1] < 0.01


def test_location_follows_the_season(rng):
    means = np.resize([0, 0, 0, 0, 0, 5, 5], 211).astype(float)
    means[-1] = 5  # a weekend's mean on a Monday
    patterns = [mean + rng.normal(size=(rng.poisson(30), 2)) for mean in means]
    p = p_values(Streams.of_patterns(patterns, times=DAY * np.arange(211), season=WEEK))[0]
    assert alarm_rate(p) < 0.03
    assert p[-1] < 0.01
