"""A muted window neither alarms nor teaches, however the pipeline is driven."""

import json
from datetime import UTC, date, datetime

import pandas as pd
import pytest

from rfsstream import Monitor, score_table
from rfsstream.config import load_config, make_rules, parse_config
from rfsstream.errors import SettingsError
from rfsstream.faust.processing import Incoming, Processor
from rfsstream.local import flights
from rfsstream.pipeline.settings.mutes import Mute
from tests.support.commands import run_program, write_events
from tests.support.driver import START, Driver, plain, stream

DOWN = {"match": "a*", "from": START + 60 * 40, "until": START + 60 * 70}


def with_downtime(events):
    return [e | {"points": []} if DOWN["from"] <= e["time"] < DOWN["until"] else e for e in events]


def muted_ids(scores):
    return [score["id"] for score in scores if score.get("muted")]


@pytest.mark.parametrize("detector", ["predictive-check", "ranking"])
def test_the_scores_after_a_mute_are_those_of_a_stream_without_its_windows(detector):
    events = with_downtime(stream(150, "ab", rate=30))
    muted = Driver(mutes=[DOWN], detector=detector, fit_apart=True)
    without = Driver(detector=detector)
    muted.now = without.now = events[-1]["time"]
    muted.send(*events)
    muted.finish_fits()
    without.send(*(event for event in events if event["points"] or event["key"] == "b"))
    assert muted_ids(muted.scores) == [f"a-{step}" for step in range(40, 70)]
    others = {score["id"]: score for score in muted.scores if not score.get("muted")}
    assert others == {score["id"]: score for score in without.scores}
    for score in (score for score in muted.scores if score.get("muted")):
        assert (score["alarm"], score["p_value"], score["checks"]) == (False, None, {})
    assert muted.pipeline.cache.find("a") == without.pipeline.cache.find("a")


def test_a_window_that_only_overlaps_a_mute_is_muted():
    mute = {"match": "a", "from": START + 90, "until": START + 180}
    driver = Driver(window="1m", mutes=[mute])
    events = stream(5)
    events[2]["partial"] = True
    scores = driver.send(*events)
    assert muted_ids(scores) == ["a-1", "a-2"]
    assert [score["id"] for score in scores if score.get("partial")] == ["a-2"]


def test_an_open_incident_waits_for_the_end_of_the_mute():
    driver = Driver(mutes=[DOWN], alpha=1e-4)
    driver.send(*stream(71, odd_every=40))
    assert [(a["id"], a["type"]) for a in driver.alarms] == [
        ("a-39", "opened"),
        ("a-70", "resolved"),
    ]


def test_a_silence_alarms_only_once_it_has_outlasted_the_mute():
    mute = {"match": "a", "from": START + 30, "until": START + 3600}
    driver = Driver(expect_every="1m", expire_after="10m", mutes=[mute])
    driver.send(*stream(1, "ab"))
    driver.wait(91)
    driver.wait(3598)
    assert [(a["key"], a["type"]) for a in driver.alarms] == [("b", "opened"), ("b", "resolved")]
    driver.wait(2)
    assert [(a["key"], a["cause"]) for a in driver.alarms[2:]] == [("a", "silence")]
    driver.wait(510)
    assert driver.pipeline.cache.find("a") is None


def test_a_mute_that_leaves_the_settings_holds_nothing_back():
    driver = Driver(expect_every="1m", mutes=[{"match": "*", "from": START, "until": START + 999}])
    driver.send(*stream(1))
    driver.wait(100)
    assert not driver.alarms
    driver.restart(mutes=[])
    driver.wait(1)
    assert [alarm["cause"] for alarm in driver.alarms] == ["silence"]


def test_a_stored_mute_outlives_a_restart_and_goes_long_after_its_end():
    driver = Driver()
    driver.pipeline.mutes.add(Mute("a", START, START + 120, START))
    driver.wait(0)
    driver.restart()
    assert muted_ids(driver.send(*stream(3, "ab"))) == ["a-0", "a-1"]
    driver.pipeline.mutes.add(Mute("b", 0, 1, START + 89 * 86_400))
    assert len(driver.pipeline.mutes) == 2
    driver.pipeline.mutes.add(Mute("c", 0, 1, START + 91 * 86_400))
    assert len(driver.pipeline.mutes) == 2


@pytest.mark.parametrize(
    ("code", "time", "is_muted"),
    [
        ("DE", "2026-10-02T21:59:59Z", False),
        ("DE", "2026-10-02T22:00:00Z", True),  # the Day of German Unity begins
        ("DE", "2026-10-03T21:59:59Z", True),
        ("DE", "2026-10-03T22:00:00Z", False),
        ("DE", "2026-01-06T12:00:00Z", False),
        ("de-by", "2026-01-06T12:00:00Z", True),  # Epiphany
        ("DE", None, False),
    ],
)
def test_holidays_follow_the_time_zone_and_the_region(code, time, is_muted):
    mutes = [{"match": "*", "holidays": code}]
    monitor = Monitor("predictive-check", timezone="Europe/Berlin", mutes=mutes)
    assert monitor.observe("a", [1.0], time=time).muted is is_muted


def test_every_way_in_honours_the_same_mutes(tmp_path):
    events, (start, until) = stream(80), (datetime(2026, 1, 1, 1, 40), datetime(2026, 1, 1, 2, 10))
    settings = {"detector": "predictive-check", "timezone": "Europe/Paris"}
    config = tmp_path / "rfsstream.toml"
    config.write_text(
        "".join(f'{name} = "{value}"\n' for name, value in settings.items())
        + f'[[mutes]]\nmatch = "a"\nfrom = {start.isoformat()}\nuntil = "{until}"\n'
    )
    path = write_events(tmp_path / "events.jsonl", events)
    done = run_program("score", path, "--config", config)
    scores = done.json_lines()
    assert muted_ids(scores) == [f"a-{step}" for step in range(40, 70)]
    assert "30 muted" in done.err

    mutes = [{"match": "a", "from": start, "until": pd.Timestamp(until).to_datetime64()}]
    Monitor(**settings, mutes=mutes).save(tmp_path / "monitor")
    assert plain(Monitor.load(tmp_path / "monitor").observe_many(events)) == scores

    processor, from_faust = Processor(make_rules(load_config({"config": config})), {}), []
    for offset, event in enumerate(events):
        record = Incoming(b"a", json.dumps(event).encode(), START, f"t:0:{offset}", False)
        processor.store(result := processor.process(record))
        from_faust += plain(result.outcome.scores)
    assert from_faust == scores

    rows = [(datetime.fromtimestamp(e["time"], UTC), "a", *p) for e in events for p in e["points"]]
    table = pd.DataFrame(rows, columns=["t", "k", "x", "y"])
    scored = score_table(table, "t", "x,y", key="k", window="1m", mutes=mutes, **settings).scores
    assert list(scored.index[scored["muted"]]) == list(range(40, 70))


def test_with_holidays_muted_the_flights_lose_thanksgiving_and_keep_the_blizzard(tmp_path):
    config = tmp_path / "flights.toml"
    config.write_text('[[mutes]]\nmatch = "*"\nholidays = "US"\n')
    flags = [f"--{name}={value}" for name, value in flights.SETTINGS.items()]
    flags += ["--time=time_hour", "--key=origin", "--config", config]
    scores = run_program("score", flights.flights_path(), *flags).json_lines()

    def keys(field, *days):
        return {s["key"] for s in scores if s["time"][:10] in days and s.get(field)}

    assert keys("muted", "2013-11-28") == {"EWR", "JFK", "LGA"}
    assert keys("alarm", "2013-11-28") == set()
    assert keys("alarm", "2013-02-08", "2013-02-09") == {"EWR", "JFK", "LGA"}
    assert len(muted_ids(scores)) == 3 * 10  # the federal holidays of 2013


@pytest.mark.parametrize(
    ("mute", "others", "message"),
    [
        ({"from": date(2026, 1, 1)}, {}, "give both from and until"),
        ({"from": "2026-01-02", "until": "2026-01-01"}, {}, "must end after"),
        ({"from": "soon", "until": "2026-01-01"}, {}, "from: the time 'soon'"),
        ({"from": 0, "until": float("nan")}, {}, "between the years"),
        ({"holidays": "US", "until": "2026-01-01"}, {}, "not both"),
        ({"holidays": "Narnia"}, {}, "no country 'NARNIA'"),
        ({"holidays": "DE-BAY"}, {}, "did you mean 'BY'"),
        ({"holidays": "US"}, {"window": "1mo"}, "a month or more"),
        ({"holidays": "US"}, {"window": 25}, "frame numbers"),
        ({"holiday": "US"}, {}, "did you mean 'holidays'"),
    ],
)
def test_a_wrong_mute_is_named(mute, others, message):
    settings = {"detector": "predictive-check", "mutes": [{"match": "a"} | mute]} | others
    with pytest.raises(SettingsError, match=message):
        make_rules(parse_config(settings))
