"""The main job on real Kafka: what subscribers read equals what `rfsstream score` gives."""

import json
import shutil
from collections import Counter

import numpy as np
import pytest

from rfsstream.detectors.registry import DETECTORS
from tests.support.commands import json_lines, spawn_program
from tests.support.driver import stream, with_counts
from tests.support.topics import by_key, produce, produce_events, read, unique_name
from tests.support.waiting import wait_until
from tests.support.workers import Worker


def backtest(tmp_path, events, *flags):
    path, alarms = tmp_path / "events.jsonl", tmp_path / "alarms.jsonl"
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    scores = spawn_program("score", path, "--alarms", alarms, *flags).json_lines()
    assert len(scores) == len(events)
    return by_key(scores), by_key(json_lines(alarms.read_text()))


def outputs(broker, name, events):
    scores = read(broker, f"{name}.scores", at_least=events)
    return by_key(scores), by_key(read(broker, f"{name}.alarms"))


def test_results_survive_a_restart_a_kill_and_the_loss_of_the_data_directory(broker, tmp_path):
    name, events = unique_name(), stream(400, [f"gate-{n}" for n in range(50)], odd_every=37)
    expected, parts = backtest(tmp_path, events), np.array_split(events, 4)
    with Worker(broker, name, tmp_path, "--partitions=3") as worker:
        produce_events(broker, name, parts[0])
        read(broker, f"{name}.scores", at_least=5000)
        worker.stop()
        produce_events(broker, name, parts[1])
        worker.start()
        produce_events(broker, name, parts[2])
        worker.kill()  # with the last part under way
        worker.start()
        read(broker, f"{name}.scores", at_least=15_000)
        worker.stop()
        shutil.rmtree(worker.data_dir)
        worker.start()
        produce_events(broker, name, parts[3])
        assert outputs(broker, name, len(events)) == expected
        assert worker.metric("rfsstream_keys") == 50
        assert worker.metric("rfsstream_recovered_records_total") > 50


def test_metrics_and_commands_agree_with_the_topics(broker, tmp_path):
    name, events = unique_name(), stream(100, "abc", odd_every=25)
    for step, event in enumerate(events):
        event["label"] = "anomalous" if step // 3 % 25 == 24 else "normal"
    expected, kafka = backtest(tmp_path, events), ["--broker", broker, "--name", name]
    with Worker(broker, name, tmp_path, "--partitions=2", "--log-format=json") as worker:
        assert worker.metric("rfsstream_events_total") == 0
        assert worker.metric("rfsstream_dead_letters_total", reason="not_json") == 0
        spawn_program("send", tmp_path / "events.jsonl", *kafka)
        scores, alarms = outputs(broker, name, len(events))
        assert (scores, alarms) == expected
        assert by_key(spawn_program("alarms", "--no-follow", *kafka).json_lines()) == alarms

        first, second = alarms[0]["incident"], alarms[-1]["incident"]
        spawn_program("feedback", first, "false-alarm", *kafka)
        again = {"id": first, "verdict": "false-alarm"}
        verdicts = [(first, again), (first, "?"), (second, {"id": second, "verdict": "true-alarm"})]
        produce(broker, f"{name}.feedback", verdicts)
        wait_until(lambda: worker.metric("rfsstream_dead_letters_total") == 1, "the bad verdict")
        wait_until(lambda: worker.metric("rfsstream_alarm_verdicts_total") == 2, "two verdicts")

        scored = [score for score in scores if score["status"] == "scored"]
        causes = Counter(alarm["cause"] for alarm in alarms if alarm["type"] != "resolved")
        steps = Counter(alarm["type"] for alarm in alarms)
        false = sum(score["alarm"] for score in scored if score["label"] == "normal")
        for metric, labels, value in [
            ("events_total", {"detector": "calibrated"}, len(scores)),
            ("events_total", {"status": "scored"}, len(scored)),
            *(("alarms_total", {"cause": cause}, count) for cause, count in causes.items()),
            ("alarms_total", {}, sum(score["alarm"] for score in scores)),
            ("false_alarm_rate_target", {}, 0.01),
            ("labelled_events_total", {}, len(scored)),
            ("labelled_events_total", {"label": "normal", "alarm": "true"}, false),
            ("alarm_verdicts_total", {"verdict": "false-alarm"}, 1),
            ("p_value_bucket", {"le": "0.5"}, sum(score["p_value"] <= 0.5 for score in scored)),
            ("p_value_count", {}, len(scored)),
            ("open_incidents", {}, steps["opened"] - steps["resolved"]),
            ("keys", {}, 3),
        ]:
            assert worker.metric(f"rfsstream_{metric}", **labels) == value, (metric, labels)
        wait_until(lambda: worker.metric("rfsstream_consumer_lag_records") == 0, "no lag")
    assert "ready" in [line["message"] for line in json_lines(worker.log)]

    state = json.loads(spawn_program("inspect", "c", *kafka).out)
    assert state["incident"]["id"] == alarms[-1]["incident"]
    assert (state["detector"], state["dimension"]) == ("calibrated", 2)
    assert "has no state" in spawn_program("inspect", "d", *kafka, status=1).err


@pytest.mark.timeout(600)
def test_one_worker_runs_every_detector_and_continues_exactly(broker, tmp_path):
    (config := tmp_path / "rfsstream.toml").write_text(
        "".join(f'[[keys]]\nmatch = "{name}/*"\ndetector = "{name}"\n' for name in DETECTORS)
    )
    events = stream(180, [f"{name}/1" for name in DETECTORS], rate=40, odd_every=150)
    events = with_counts(events, "count-chart")
    name, expected = unique_name(), backtest(tmp_path, events, "--config", config)
    with Worker(broker, name, tmp_path, "--config", config, "--partitions=2") as worker:
        for start, stop in [(0, 50), (50, 120)]:  # one restart before the fits, and one after
            produce_events(broker, name, events[7 * start : 7 * stop])
            read(broker, f"{name}.scores", at_least=7 * stop)
            worker.stop()
            worker.start()
        produce_events(broker, name, events[7 * 120 :])
        assert outputs(broker, name, len(events)) == expected
    last = {score["detector"]: score for score in expected[0] if score["id"].endswith("-179")}
    assert {name: score["status"] for name, score in last.items()} == dict.fromkeys(
        DETECTORS, "scored"
    )
