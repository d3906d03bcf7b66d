"""A backfill teaches what the same history would have taught, had it come live and in order."""

import random

import pytest

from rfsstream.pipeline.control.commands import Backfill, new_id
from rfsstream.pipeline.state.entries import BACKFILL
from tests.support.driver import START, Driver, stream

NOW = START + 60 * 200


def at_now(**settings):
    driver = Driver(**settings)
    driver.now = NOW
    return driver


def backfill(driver, records, as_points=False, **options):
    identity = new_id(driver.now)
    for start in range(0, len(records), 97):
        driver.send_history(identity, records[start : start + 97], as_points)
    receipt = driver.apply(Backfill(id=identity, time=driver.now), **options)
    assert not spooled(driver)
    return receipt


def spooled(driver):
    return [name for name in driver.store.entries if name.startswith(BACKFILL)]


def learned(driver, key="a"):
    return driver.pipeline.cache.find(key).detector.learned


def points_of(events):
    return [
        {"key": e["key"], "time": e["time"] + 60 * n / len(e["points"]), "x": x, "y": y}
        for e in events
        for n, (x, y) in enumerate(e["points"])
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {"detector": "calibrated"},
        {"detector": "ranking"},
        {"detector": "calibrated", "window": "1m", "season": "10m"},
    ],
    ids=["calibrated", "fitted", "seasonal"],
)
def test_live_and_new_keys_score_as_if_the_history_had_come_first(settings):
    history, later = stream(150, "ab", odd_every=40), stream(20, "ab", 1, odd_every=7, first=201)
    driver, expected = at_now(fit_apart=True, **settings), at_now(**settings)
    driver.send(*stream(1, first=200))
    receipt = backfill(driver, random.Random(0).sample(history, 300), size=70, restarting=True)
    assert (receipt.changed, len(driver.scores), driver.alarms) == (300, 1, [])
    expected.send(*history)
    assert expected.alarms
    driver.now = expected.now = later[-1]["time"]
    scores = driver.send(*later)
    assert scores == expected.send(*later)
    assert {score["status"] for score in scores} == {"scored"}


@pytest.mark.parametrize("columns", [{"features": ["x", "y"]}, {"counts": ["n"]}, {}])
def test_points_are_windowed_as_the_worker_would(columns):
    events = [event for event in stream(60, rate=30) if event["id"] not in ("a-30", "a-31")]
    points = [point | {"n": 2} for point in points_of(events)]
    driver, expected = at_now(window="1m", **columns), at_now(window="1m", **columns)
    driver.send_points({"key": "a", "time": NOW, "x": 0, "y": 0, "n": 1})
    receipt = backfill(driver, points, as_points=True, size=7, restarting=True)
    expected.send_points(*points)
    expected.wait(65)
    assert receipt.changed == len(expected.scores) == (58 if "counts" in columns else 60)
    assert learned(driver) == learned(expected)
    (score,) = driver.wait(125)
    assert (score["id"], score["status"]) == ("a@2026-01-01T03:20:00Z", "scored")


def test_windows_that_the_history_only_partly_covers_are_skipped():
    points = points_of(stream(10, rate=60))
    points = [point for point in points if START + 40 < point["time"] < START + 560]
    receipt = backfill(at_now(window="1m", features=["x", "y"]), points, as_points=True)
    assert (receipt.changed, receipt.skipped) == (8, 2)


def test_a_key_that_has_warmed_up_keeps_what_it_knew():
    live, history = stream(30, first=170), stream(100, seed=1)
    driver, expected = at_now(), at_now()
    driver.send(*live)
    backfill(driver, history)
    expected.send(*live, *(event | {"time": NOW} for event in history))
    assert learned(driver) == learned(expected)
    assert driver.send(history[-1])[0]["late"]


def test_nothing_is_taught_twice_or_from_a_mute():
    history = stream(100)
    driver = at_now(mutes=[{"match": "a", "from": START + 600, "until": START + 1200}])
    first = backfill(driver, [*history[:60], history[59]])
    second = backfill(driver, history)
    assert [(r.changed, r.skipped) for r in (first, second)] == [(50, 11), (40, 60)]
    expected = at_now()
    expected.send(*history[:10], *history[20:])
    assert learned(driver) == learned(expected)


def test_history_of_another_shape_is_refused_and_restarts_nothing():
    driver = at_now()
    driver.send(*stream(2, first=198))
    before = learned(driver)
    wrong = [event | {"points": [[1, 2, event["time"]]]} for event in stream(30)]
    receipt = backfill(driver, [*wrong, {"key": "a", "points": "none"}, *stream(5, "b")])
    assert (receipt.changed, receipt.refused) == (5, 31)
    assert set(driver.refused) == {"wrong_dimension", "invalid_event"}
    assert learned(driver) == before


def test_a_key_that_was_never_live_raises_no_silence_until_it_has_been():
    driver = at_now(expect_every="1m")
    backfill(driver, stream(30))
    driver.wait(600)
    assert not driver.alarms
    driver.send(*stream(1, first=200))
    driver.wait(100)
    assert [alarm["cause"] for alarm in driver.alarms] == ["silence"]


def test_a_large_event_is_stored_in_pieces_that_fit_a_record():
    events, driver, expected = stream(2, rate=70_000), at_now(), at_now()
    driver.send_history(identity := new_id(NOW), events)
    assert max(map(len, driver.changes.values())) < 500_000
    driver.apply(Backfill(id=identity, time=NOW))
    expected.send(*events)
    assert learned(driver) == learned(expected)


def test_history_that_was_cut_short_teaches_nothing_and_is_cleared_away():
    driver, (abandoned, slow, discarded) = at_now(), (new_id(NOW - d * 86_400) for d in (8, 6, 0))
    for identity in (abandoned, slow, discarded):
        driver.send_history(identity, stream(10))
    driver.apply(Backfill(id=discarded, time=NOW, discard=True), size=3)
    assert driver.pipeline.cache.find("a") is None
    assert {name[2:18].hex() for name in spooled(driver)} == {slow}
    driver.send_history(discarded, stream(10))  # as in a replay
    assert len(spooled(driver)) == 10


def test_points_that_were_windowed_under_other_settings_are_refused():
    driver, identity = at_now(window="1m", features=["x", "y"]), new_id(NOW)
    driver.send_history(identity, points_of(stream(5)), as_points=True)
    driver.restart(window="5m")
    receipt = driver.apply(Backfill(id=identity, time=NOW))
    assert (receipt.changed, receipt.refused) == (0, 5)
