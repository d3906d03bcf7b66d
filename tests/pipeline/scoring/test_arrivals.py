"""Events with wrong times, and events that come again."""

import pytest

from tests.support.driver import START, Driver, stream

DAY = 86_400
CROWD = [[-1, 0], [1, 0]] * 100


def marks(driver):
    return [score["id"] for score in driver.scores if "late" in score or "duplicate" in score]


@pytest.mark.parametrize("ahead", [600, 20 * DAY])
def test_an_event_from_the_future_changes_no_other_score(ahead):
    events, clean, disturbed = stream(60, odd_every=31), Driver(), Driver()
    clean.send(*events)
    disturbed.now = events[30]["time"]
    stray = events[29] | {"id": "stray", "time": disturbed.now + ahead}
    disturbed.send(*events[:31], stray, *events[31:])
    assert "not learned" in disturbed.scores.pop(31)["message"]
    assert (disturbed.scores, disturbed.alarms) == (clean.scores, clean.alarms)
    assert [alarm["type"] for alarm in clean.alarms[-2:]] == ["opened", "resolved"]


@pytest.mark.parametrize("now", [START, START + 1e8])
@pytest.mark.parametrize(("place", "strays"), [(0, 1), (1, 1), (2, 2), (20, 1), (20, 3)])
def test_wrong_times_do_not_make_the_rest_late(now, place, strays):
    events, driver = stream(40), Driver()
    driver.now = now
    wrong = [events[0] | {"id": f"s{n}", "time": START + 20 * DAY + n} for n in range(strays)]
    driver.send(*events[:place], *wrong, *events[place:])
    # In a replay, nothing tells a wrong first time from a late second one, until the third.
    assert marks(driver) == (["a-0"] if place == 0 and now > START else [])


def test_after_a_real_jump_old_events_are_still_late():
    driver, before, after = Driver(), stream(20), stream(20, first=5000)
    driver.send(*before, after[0], before[10], *after[1:], before[-1] | {"time": START + 1200})
    assert marks(driver) == ["a-10", "a-19"]


def test_a_clock_that_ran_ahead_and_is_mended_is_followed_back():
    driver = Driver()
    driver.send(*stream(20, first=5000), *stream(10))
    assert marks(driver) == ["a-0", "a-1"]


def test_an_event_sent_twice_opens_no_incident():
    driver, odd = Driver(alpha=1e-9, open_after=2), {"key": "a", "id": "x", "points": CROWD}
    driver.send(*stream(20), odd, odd)
    assert [score["alarm"] for score in driver.scores[-2:]] == [True, True]
    assert driver.alarms == []


@pytest.mark.parametrize("is_open", [False, True])
def test_a_replay_neither_opens_nor_extends_nor_closes_an_incident(is_open):
    events = stream(41 - is_open, odd_every=20)
    events[-2]["time"] = events[-1]["time"]
    driver = Driver(alpha=1e-9)
    driver.send(*events)
    before = list(driver.alarms)
    assert before[-1]["type"] == ("opened" if is_open else "resolved")
    driver.send(*events)
    assert (len(marks(driver)), driver.alarms) == (len(events), before)


def test_a_repeat_does_not_extend_a_silence():
    driver, events = Driver(expect_every="1m"), stream(3)
    driver.send(*events)
    driver.wait(100)
    driver.send(events[-1])
    driver.wait(100)
    assert [alarm["type"] for alarm in driver.alarms] == ["opened"]
