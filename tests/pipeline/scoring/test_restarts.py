"""Keys under changed settings, and keys whose events change shape."""

import numpy as np
import pytest

from rfsstream.pipeline.state.entries import KEY, encode_value
from tests.support.driver import START, Driver, stream, whole_states

SETTINGS = {"window": "1h", "features": ["x", "y"], "detector": "calibrated", "alpha": 1e-4}


def send_hours(driver, first, hours):
    random = np.random.default_rng(first)
    times = START + 3600 * (first + np.sort(random.uniform(0, hours, 30 * hours)))
    driver.now = float(times[-1])
    rows = zip(times, *random.normal([[0], [0], [50]], 1, (3, len(times))), strict=True)
    driver.send_points(*({"key": "a", "time": t, "x": x, "y": y, "z": z} for t, x, y, z in rows))


def forget_the_basis(driver):
    """As a release that did not record it left the key."""
    state = driver.pipeline.cache.find("a")
    state.detector.basis = (0, 0, 0)
    if state.windowing:
        state.windowing.features = 0
    driver.pipeline.cache.keep("a", state)
    driver.store.apply(driver.pipeline.cache.take_changes(0))


@pytest.mark.parametrize(
    ("change", "is_recorded"),
    [
        ({"features": ["x", "y", "z"]}, True),
        ({"features": ["x", "y", "z"]}, False),
        ({"features": ["x", "z"]}, True),
        ({"features": ["y", "x"]}, True),
        ({"window": "4h"}, True),
        ({"window": "4h"}, False),
        ({"timezone": "Asia/Kolkata"}, True),
    ],
)
def test_windowed_keys_restart_once_when_their_settings_change(change, is_recorded):
    driver = Driver(**SETTINGS)
    send_hours(driver, 0, 60)
    if not is_recorded:
        forget_the_basis(driver)
    driver.restart(**change)
    before = len(driver.scores)
    send_hours(driver, 60, 160)
    assert (driver.restarted, driver.refused, driver.alarms) == (["a"], [], [])
    assert "changed while this window was open" in driver.scores[before]["message"]
    assert (driver.scores[before + 3]["status"], driver.scores[-1]["status"]) == (
        "warming_up",
        "scored",
    )
    assert not any("late" in score for score in driver.scores)


@pytest.mark.parametrize("is_recorded", [True, False])
def test_the_same_settings_in_other_words_restart_nothing(is_recorded):
    driver = Driver(**SETTINGS)
    send_hours(driver, 0, 60)
    if not is_recorded:
        forget_the_basis(driver)
    driver.restart(window="60m", timezone="utc", grace="2m", alpha=1e-5)
    send_hours(driver, 60, 3)
    assert (driver.restarted, driver.scores[-1]["status"]) == ([], "scored")


@pytest.mark.parametrize(
    ("before", "after", "restarts"),
    [
        ({"features": ["x", "y"]}, {"features": ["x", "z"]}, True),
        ({"window": "1m"}, {"window": "4m"}, True),
        ({"season": "1h", "detector": "calibrated"}, {"timezone": "Asia/Tokyo"}, True),
        ({}, {"features": ["x", "y"], "window": "1m"}, False),
        ({}, {"timezone": "Asia/Tokyo"}, False),
        ({"features": ["p"]}, {"features": ["q"]}, False),  # they name other keys' points
    ],
)
def test_keys_of_whole_events_restart_if_the_setting_is_theirs(before, after, restarts):
    driver, events = Driver(**before), stream(132, odd_every=130)
    driver.send(*events[:130])
    driver.restart(**after)
    driver.send(*events[130:])
    assert driver.restarted == ["a"] * restarts
    assert any(alarm.get("reason") == "expired" for alarm in driver.alarms) == restarts


@pytest.mark.parametrize("first", [{"points": [1.5, 2.5]}, {"counts": [3]}])
@pytest.mark.parametrize(("earlier", "lost"), [(1, 2), (10, 19)])
def test_a_key_follows_the_shape_that_persists(first, earlier, lost):
    events = [*({"key": "a", "id": str(n)} | first for n in range(earlier)), *stream(40)]
    whole, single = Driver(detector="calibrated"), Driver(detector="calibrated")
    whole.send(*events)
    for event in events:
        single.send(event)
    assert (len(whole.refused), whole.restarted) == (lost, ["a"])
    assert single.scores == whole.scores
    assert whole_states(single.store.entries) == whole_states(whole.store.entries)
    fresh = Driver(detector="calibrated")
    assert fresh.send(*events[earlier + lost :]) == whole.scores[earlier:]


def test_another_shape_that_comes_now_and_then_restarts_nothing():
    driver = Driver()
    for event in stream(60):
        driver.send(event, *({"key": "a", "points": [n]} for n in range(2)))
    assert (len(driver.refused), driver.restarted) == (120, [])


def test_a_state_that_overflows_is_reported():
    driver, events = Driver(), stream(21, keys="ab")
    driver.send(*events[:40])
    state = driver.pipeline.cache.find("b")
    words = np.frombuffer(state.detector.learned[len(state.detector.learned) % 8 :]).copy()
    words[-6:] = 1.7e308
    learned = state.detector.learned
    state.detector.learned = learned[: len(learned) % 8] + words.tobytes()
    driver.store.apply({KEY + b"b": encode_value(state)})
    driver.send(*events[40:])
    assert driver.restarted == ["b"]


def test_a_large_state_is_stored_in_parts_that_fit_a_record():
    random = np.random.default_rng(0)
    events = [{"id": n, "points": random.normal(size=2000).tolist()} for n in range(80)]
    settings = {"detector": "exceedance", "expire_after": "1h"}
    cached, stored = Driver(1 << 30, **settings), Driver(**settings)
    for start in range(0, len(events), 10):
        assert stored.send(*events[start : start + 10]) == cached.send(*events[start : start + 10])
    sizes = list(map(len, stored.store.entries.values()))
    assert max(sizes) < 400_000 < sum(sizes)
    stored.wait(4000)
    assert list(stored.store.entries) == [b"m:timers"]
