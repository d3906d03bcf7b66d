from tests.support.driver import START, Driver, stream


def keys_in(driver):
    return sorted(name[2:].decode() for name in driver.store.entries if name.startswith(b"k:"))


def test_an_overdue_key_alarms_once_and_recovers_with_its_next_event():
    driver, events = Driver(expect_every="1m", alpha=1e-9), stream(12, keys="ab")
    for step in range(10):
        driver.send(*events[2 * step : 2 * step + 2])
        driver.wait(70)
    assert driver.alarms == []
    driver.send(events[21])
    driver.restart()
    assert driver.wait(25) == []  # silence has an alarm, and no score
    (alarm,) = driver.alarms
    assert (alarm["key"], alarm["type"], alarm["cause"]) == ("a", "opened", "silence")
    assert alarm["summary"] == "no event for 95s, expected one every 60s"
    driver.wait(30)
    driver.send(events[22])
    assert [(a["type"], a["incident"]) for a in driver.alarms[1:]] == [
        ("resolved", alarm["incident"])
    ]


def test_all_keys_falling_silent_each_alarm():
    driver = Driver(expect_every="1m")
    driver.send(*stream(1, keys=[f"k{number}" for number in range(5000)]))
    driver.wait(3600)
    driver.wait(3600)
    assert len({alarm["key"] for alarm in driver.alarms}) == len(driver.alarms) == 5000


def test_catching_up_after_an_outage_raises_nothing():
    driver, events = Driver(expect_every="1m", alpha=1e-9), stream(100)
    driver.send(*events[:10])
    driver.now += 90 * 60  # the worker is down, and then reads its backlog before it may tick
    driver.restart()
    driver.send(*events[10:])
    driver.wait(1)
    assert driver.alarms == []


def test_idle_keys_expire_with_tombstones_and_close_their_incidents():
    driver = Driver(expire_after="1h", alpha=1e-9)
    driver.send(*stream(10, keys="ab", odd_every=10))
    driver.wait(3000)
    driver.send(*stream(1, keys="b", first=11))
    driver.wait(601)
    assert keys_in(driver) == ["b"]
    assert [(a["key"], a["reason"]) for a in driver.alarms if "reason" in a] == [
        ("b", "recovered"),
        ("a", "expired"),
    ]
    driver.wait(3600)
    assert list(driver.store.entries) == [b"m:timers"]
    assert driver.send(*stream(1, first=20))[0]["status"] == "warming_up"


def test_keys_seen_once_level_off():
    driver, sizes = Driver(cache_bytes=50_000, expire_after="10m"), []
    for minute in range(30):
        driver.send(*stream(1, keys=[f"{minute}-{number}" for number in range(50)]))
        driver.wait(60)
        sizes.append(len(driver.store.entries))
    assert sizes[-1] == sizes[12] > 0


def test_turning_expiry_on_reaches_keys_that_are_already_idle():
    driver = Driver()
    driver.send(*stream(1, keys=[f"k{number}" for number in range(4500)]))
    driver.wait(7200)
    assert len(keys_in(driver)) == 4500
    driver.restart(expire_after="1h")
    driver.wait(1)
    assert keys_in(driver) == []


def test_a_windowed_key_scores_empty_windows_until_it_expires():
    driver = Driver(window="1m", grace="0s", features=["x"], expire_after="5m")
    driver.send_points({"time": START, "x": 1})
    assert [score["n"] for score in driver.wait(3600)] == [1, 0, 0, 0, 0]
    assert keys_in(driver) == []
