import numpy as np
import pytest

from benchmarks.accuracy.measures import alarm_rate
from benchmarks.accuracy.streams import DAY, HOUR, WEEK, Streams, detector_for, observe, p_values
from rfsstream.detectors.contract import EXPECTED, MONTH, Context
from rfsstream.detectors.registry import build_detector
from tests.support import detectors
from tests.support.paths import FIXTURES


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
    assert np.isfinite(p).argmax() == 8  # until the season has proved itself, it is not used
    assert alarm_rate(p) < 0.02
    assert p[-1] < 0.01


@pytest.mark.parametrize("window", [HOUR, None])
def test_windows_without_a_time(rng, window):
    rates = rhythm(HOUR * np.arange(24 * 20 + 19))
    rates[-1] = 200
    streams, states = Streams.of_counts(rng.poisson(rates), season=DAY, window=window), [b""]
    detector = detector_for(streams)
    p = detector.observe(streams.batch(), states).p_value
    assert alarm_rate(p) < 0.025
    assert p[-1] < 0.01
    # With no step either there is no season, and a smoother follows the rhythm.
    assert detector.describe(states[0], "counts", 1)["seasons_in_use"] == ([DAY] if window else [])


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


def test_peaks_that_the_season_expects_are_no_records_after_a_jump(rng):
    rates, shares = rhythm(HOUR * np.arange(24 * 25)), []
    rates[24 * 20 :] *= 10
    for _ in range(30):
        findings = observe(hourly(rng.poisson(rates)))
        shares.append(alarm_rate(findings.p_value[np.flatnonzero(findings.rebaselined)[-1] + 1 :]))
    assert np.mean(shares) < 0.025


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
    assert not found[48:-12][rates[48:-12] == 0].any()  # once it has seen two days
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


@pytest.mark.parametrize(("step", "season"), [(300.0, WEEK), (60.0, DAY)])
@pytest.mark.parametrize("known", [True, False])
def test_a_short_daily_job_is_normal_and_its_absence_is_not(rng, step, season, known):
    times = step * np.arange(round(5 * season / step))
    is_job = times % DAY == 6 * HOUR
    jobs = np.flatnonzero(is_job)
    is_job[jobs[-1]] = False
    counts, window = rng.poisson(20 + 200 * is_job), step if known else None
    p = p_values(Streams.of_counts(counts, times=times, season=season, window=window))[0]
    assert (p[jobs[len(jobs) * 3 // 5 : -1]] < 0.01).sum() <= 1
    assert p[jobs[-1]] < 0.01


def days_from(first, count):
    days = np.datetime64(first) + np.arange(count)
    return days.astype(float) * DAY, (days - days.astype("M8[M]")).astype(int) + 1


@pytest.mark.parametrize("window", [DAY, None])
@pytest.mark.parametrize("weekly", [False, True])
def test_a_calendar_month(rng, window, weekly):
    times, day = days_from("2021-01-01", 1461)
    rates = np.where(day == 1, 600.0, 200.0)
    ordinary, doubled = np.flatnonzero(day == 1)[-3], np.flatnonzero(day == 15)[-2]
    rates[ordinary], rates[doubled] = 200, 400
    seasons = {"season": MONTH}
    if weekly:
        rates *= np.resize([1, 0.4, 0.3, 1, 1, 1, 1], len(rates))
        seasons = {"season": WEEK, "longer_seasons": (MONTH,)}
    p = p_values(Streams.of_counts(rng.poisson(rates), times=times, window=window, **seasons))[0]
    assert p[ordinary] < 0.01
    assert p[doubled] < 0.01
    assert (p[day == 1][12:] < 0.01).sum() <= 3


def test_the_last_days_of_months_are_alike(rng):
    times, day = days_from("2022-01-01", 1100)
    is_last = np.roll(day, -1) == 1
    p = p_values(Streams.of_counts(rng.poisson(100 + 300 * is_last), times=times, season=MONTH))[0]
    assert (p[is_last][12:] < 0.01).sum() <= 2


@pytest.mark.parametrize("window", [MONTH, None])
def test_a_year_of_months(rng, window):
    months = np.datetime64("2005-01") + np.arange(192)
    rates = np.resize([100.0] * 11 + [400.0], len(months))
    rates[-1] = 100
    times = months.astype("M8[s]").astype(float)
    streams = Streams.of_counts(rng.poisson(rates), times=times, season=12 * MONTH, window=window)
    p = p_values(streams)[0]
    assert (p[96:-1] < 0.01).sum() <= 3
    assert p[-1] < 0.01


def test_a_day_and_a_week_together(rng):
    times = HOUR * np.arange(24 * 7 * 8)
    rates = rhythm(times) * np.where(times // DAY % 7 >= 5, 0.4, 1)
    early, late = 24 * 10 + 18, len(times) - 12
    rates[early] *= 6  # in the second week, when only the day is known
    rates[late] /= 0.4  # a weekday's count on a Sunday
    p = p_values(hourly(rng.poisson(rates), longer_seasons=(WEEK,)))[0]
    assert p[early] < 0.01
    assert p[late] < 0.01
    assert alarm_rate(p[24 * 28 :]) < 0.025


def test_a_needless_season_changes_hardly_a_score(rng):
    counts = rng.poisson(50 * rng.gamma(10, 0.1, 2000))
    same = p_values(hourly(counts)) == p_values(Streams.of_counts(counts))
    assert same[0, 8:].mean() > 0.9


def test_a_step_that_needs_more_slots_is_found_in_any_batch(rng):
    counts, times = rng.poisson(20, (40, 1)), 300.0 * np.arange(40)
    detector = build_detector("calibrated", {}, Context(season=WEEK))
    columns = {"key_index": np.arange(40) % 2, "times": times * np.resize([1, 100], 40)}
    whole, parts = [b"", b""], [b"", b""]
    expected = detectors.observe(detector, counts, "counts", whole, **columns)
    found = detectors.observe(detector, counts, "counts", parts, batch_size=3, **columns)
    np.testing.assert_array_equal(found.checks, expected.checks)
    assert parts == whole
    assert len(whole[0]) > 2 * len(whole[1])


@pytest.mark.parametrize(("name", "window"), [("window", 300.0), ("no-window", None)])
def test_a_season_stored_in_fewer_slots_carries_on(rng, name, window):
    """Format 1 kept 336 slots of three weeks of these counts, one every five minutes."""
    states = [(FIXTURES / "calibrated-v1-seasons" / f"{name}.bin").read_bytes()]
    times = 3 * WEEK + 300.0 * np.arange(600)
    rates = 200 * np.exp(np.sin(2 * np.pi * times / DAY))
    streams = Streams.of_counts(rng.poisson(rates), times=times, season=WEEK, window=window)
    detector = detector_for(streams)
    findings = detector.observe(streams.batch(), states)
    assert np.isfinite(findings.p_value).all()
    assert alarm_rate(findings.p_value) < 0.025
    np.testing.assert_allclose(findings.checks[:, 0, EXPECTED], rates, rtol=0.2)
    assert detector.describe(states[0], "counts", 1)["seasons_in_use"] == [WEEK]
