"""`keys`, `incidents`, `alarms GLOB` and `feedback`, against what two workers have published."""

import json
import os
import pty
import signal
import subprocess
import time
from collections import defaultdict
from contextlib import suppress
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from rfsstream.pipeline.state.entries import decode_value, encode_value
from rfsstream.pipeline.state.model import KeyState
from tests.support.changelogs import recipes_of, write_changelog
from tests.support.commands import PROGRAM, json_lines, run_program
from tests.support.deployment import Deployment
from tests.support.driver import START, Driver, stream
from tests.support.topics import produce_events, read, unique_name
from tests.support.waiting import wait_until

HOSTILE = "gate-\x1b[2J\x9b31m\u202e\n門"
RATES = {"gate-1": 10, "gate-2": 200, "pump": 40, HOSTILE: 20, "calm": 10}


@pytest.fixture(scope="module")
def fleet(broker, tmp_path_factory):
    """Each key but `calm` has had an incident at its 17th window, and has one open."""
    deployment = Deployment(broker, tmp_path_factory.mktemp("fleet"))
    name, began = deployment.name, time.time()
    events = [
        event
        for key, rate in RATES.items()
        for event in stream(34, [key], rate=rate, odd_every=17 * (key != "calm"))
    ]
    events.append(events[-1] | {"key": "new", "points": []})
    flags = ("--partitions=4", "--alpha=1e-5")
    with deployment.worker("a", *flags) as one, deployment.worker("b", *flags) as other:
        produce_events(broker, name, events)
        read(broker, f"{name}.scores", len(events))
        yield SimpleNamespace(
            name=name,
            began=began,
            workers=(one, other),
            kafka=("--broker", broker, "--name", name),
            alarms=read(broker, f"{name}.alarms"),
        )


def by_incident(alarms):
    grouped = defaultdict(list)
    for alarm in alarms:
        grouped[alarm["incident"]].append(alarm)
    return grouped


def test_keys_lists_each_once_with_its_count_and_incident(fleet):
    listed = {row["key"]: row for row in run_program("keys", *fleet.kafka).json_lines()}
    assert list(listed) == sorted([*RATES, "new"])
    last = {alarm["key"]: alarm for alarm in fleet.alarms}
    for key, rate in RATES.items():
        row = listed[key]
        assert row["expected_count"] == pytest.approx(rate, rel=0.25)
        assert not row["warming_up"]
        assert row["latest_event"] == "2026-01-01T00:33:00Z"
        assert fleet.began < datetime.fromisoformat(row["last_seen"]).timestamp() < time.time()
        if key == "calm":
            assert row["incident"] is None
        else:
            assert row["incident"] == {"id": last[key]["incident"], "cause": last[key]["cause"]}
    assert listed["new"]["windows"] == 1
    inspected = json.loads(run_program("inspect", "pump", *fleet.kafka).out)
    assert inspected["partition"] == listed["pump"]["partition"]


@pytest.mark.parametrize("command", [["keys"], ["incidents"], ["alarms", "--no-follow"]])
def test_a_glob_chooses_the_keys(fleet, command, monkeypatch):
    monkeypatch.setattr("rfsstream.cli.actions.alarms.configure_logs", lambda *_: None)
    rows = run_program(*command, "gate-?", *fleet.kafka).json_lines()
    assert {row["key"] for row in rows} == {"gate-1", "gate-2"}
    assert run_program(*command, "gate", *fleet.kafka).json_lines() == []


def test_incidents_are_the_open_ones_with_the_strongest_first(fleet):
    still_open = [own for own in by_incident(fleet.alarms).values() if own[-1]["alarm"]]
    rows = run_program("incidents", *fleet.kafka).json_lines()
    assert len(rows) == 4
    assert {(r["key"], r["incident"], r["p_value"], r["opened"], r["summary"]) for r in rows} == {
        (a["key"], a["incident"], a["p_value"], a["time"], a["summary"]) for (a,) in still_open
    }
    p_values = [row["p_value"] for row in rows]
    assert p_values == sorted(p_values)
    assert p_values[0] < p_values[-1]


@pytest.mark.parametrize(
    ("since", "resolved"),
    [("2026-01-01T00:17:00Z", 4), (START + 17 * 60 + 1, 0), ("100y", 4), ("1s", 0)],
)
def test_since_adds_those_resolved_from_then_on(fleet, since, resolved):
    rows = run_program("incidents", "--since", since, *fleet.kafka).json_lines()
    assert [row["status"] for row in rows] == ["open"] * 4 + ["resolved"] * resolved
    for row in rows[4:]:
        first, last = by_incident(fleet.alarms)[row["incident"]]
        assert (row["opened"], row["resolved"]) == (first["time"], last["time"])
        assert (row["p_value"], row["reason"]) == (first["p_value"], "recovered")


@pytest.mark.parametrize("since", ["soon", "2", "nan"])
def test_a_since_that_cannot_be_read_is_refused(since):
    done = run_program("incidents", "--since", since)
    assert (done.status, "such as 2h" in done.err) == (2, True)


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    output = b""
    with subprocess.Popen([*PROGRAM, *arguments], stdout=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # at the end
            while chunk := os.read(ours, 1 << 16):
                output += chunk
    os.close(ours)
    assert process.returncode == 0
    return output.decode().split("\r\n")[:-1]


@pytest.mark.parametrize(("command", "rows"), [("keys", 6), ("incidents", 4)])
def test_a_terminal_gets_a_table_and_no_escapes(fleet, command, rows):
    lines = on_a_terminal(command, *fleet.kafka)
    assert len(lines) == 1 + rows
    assert lines[0].startswith("key  ")
    assert all(line.isprintable() for line in lines)
    assert any(line.startswith(r"gate-\x1b[2J\x9b31m\u202e\n門") for line in lines)


def test_json_on_a_terminal_has_no_control_characters(fleet):
    lines = on_a_terminal("incidents", "--json", *fleet.kafka)
    assert not {"\x1b", "\x9b"} & set("".join(lines))
    assert HOSTILE in [json.loads(line)["key"] for line in lines]


def test_feedback_on_an_unknown_alarm_is_recorded_with_a_warning(fleet):
    for field in ("id", "incident"):
        known = run_program("feedback", fleet.alarms[0][field], "true-alarm", *fleet.kafka)
        assert (known.status, known.err) == (0, "verdict recorded\n")
    for unknown in ("nonsense", "opened"):  # the second is in alarms, but is no id
        done = run_program("feedback", unknown, "true-alarm", *fleet.kafka)
        assert done.status == 0
        assert "verdict recorded\nwarning: no such alarm is known" in done.err
    wait_until(lambda: sum(w.metric("rfsstream_alarm_verdicts_total") for w in fleet.workers) == 4)


def test_a_name_that_no_worker_has_is_an_error(broker):
    for command in ("keys", "incidents"):
        done = run_program(command, "--broker", broker, "--name", unique_name())
        assert (done.status, "check --name" in done.err) == (1, True)


def test_sighup_stops_a_worker_cleanly_but_not_under_nohup(broker, tmp_path):
    deployment = Deployment(broker, tmp_path)
    nohup = "import signal; signal.signal(signal.SIGHUP, signal.{})".format
    with (
        deployment.worker("a", "--partitions=2", prelude=nohup("SIG_DFL")) as leaving,
        deployment.worker("b", "--partitions=2", prelude=nohup("SIG_IGN")) as staying,
    ):
        deployment.send(keys="abcdef")
        for worker in (leaving, staying):
            worker.process.send_signal(signal.SIGHUP)
        assert leaving.process.wait(10) == 0
        deployment.send(keys="abcdef")
        deployment.check()
    assert "INFO stopping on SIGHUP" in leaving.log
    assert leaving.log.endswith("INFO stopped\n")


def test_states_that_need_other_entries_are_listed_and_damaged_ones_are_named(broker, monkeypatch):
    monkeypatch.setattr("rfsstream.pipeline.state.storing._PART_BYTES", 1000)
    rules = [{"match": "large-*", "detector": "exceedance"}]
    driver, name = Driver(keys=rules), unique_name()
    driver.send(*stream(17, ["a", "b", "corrupt", "mended", "gone", "strange"], odd_every=17))
    points = np.random.default_rng(0).normal(size=(100, 1)).tolist()
    driver.send(*({"key": f"large-{n}", "points": points} for n in range(3) for _ in range(n + 2)))
    entries = driver.store.entries
    assert any(name.startswith(b"d:") for name in entries)
    strange = decode_value(b"", entries[b"k:strange"], KeyState)
    strange.detector.learned = b"nonsense"
    later = [(b"k:gone", None), (b"k:corrupt", b"oops"), (b"k:strange", encode_value(strange))]
    recipes = recipes_of(driver.rules).items()  # after the keys, as compaction can leave them
    write_changelog(broker, name, [(b"k:mended", b"oops"), *entries.items(), *later, *recipes])
    monkeypatch.setattr("rfsstream.admin.keys._PARTS_AT_ONCE", 5)

    done = run_program("keys", "--broker", broker, "--name", name)
    assert (done.status, "leaves out 2 " in done.err) == (1, True)
    windows = {row["key"]: row["windows"] for row in json_lines(done.out)}
    assert list(windows) == ["a", "b", "large-0", "large-1", "large-2", "mended"]
    assert [windows[f"large-{n}"] for n in range(3)] == [2, 3, 4]

    # There is no alarm topic, as if Kafka had deleted all of the alarms.
    done = run_program("incidents", "--broker", broker, "--name", name)
    assert (done.status, "k:corrupt" in done.err) == (1, True)
    rows = json_lines(done.out)
    assert [(row["key"], row["p_value"]) for row in rows] == [
        (key, None) for key in ("a", "b", "mended", "strange")
    ]
