"""Topics that are replaced, grown or made beforehand, on real Kafka."""

import shutil
from contextlib import closing

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from tests.support.admin import add_partitions, create_topic, delete_topic
from tests.support.commands import run_program, write_events
from tests.support.deployment import DETECTOR
from tests.support.driver import START
from tests.support.topics import by_key, client_settings, produce, read
from tests.support.waiting import wait_until


def test_a_topic_that_is_made_again_is_read_from_its_start(deployment):
    broker, topic = deployment.broker, f"{deployment.name}.events"
    long_idle = "from rfsstream.worker import progress\nprogress._EXPIRY_SECONDS = 0"
    env = {"RFSSTREAM_CHECKPOINT_INTERVAL": "2s"}
    with deployment.worker(env=env, prelude=long_idle) as worker:
        deployment.send(10)
        for times, is_running in enumerate((True, False), 1):
            deployment.scores()
            if not is_running:
                worker.stop()
            delete_topic(broker, topic)
            create_topic(broker, topic)
            deployment.send(30 * times)
            if not is_running:
                worker.start()
            deployment.check()
            assert worker.log.count("was deleted and created again: reading") >= times


def test_an_offset_past_the_end_scores_nothing_twice(deployment):
    settings = client_settings(deployment.broker) | {"group.id": deployment.name}
    with deployment.worker() as worker, closing(Consumer(settings)) as group:
        deployment.send()
        deployment.scores()
        worker.stop()
        far = TopicPartition(f"{deployment.name}.events", 0, 1000)
        group.commit(offsets=[far], asynchronous=False)
        deployment.send()
        worker.start()
        deployment.check()
        assert "ends before offset 1000: resuming at 60" in worker.log


def test_topics_that_have_all_grown_are_refused(deployment):
    name, broker = deployment.name, deployment.broker
    with deployment.worker() as worker:
        deployment.send()
        deployment.scores()
        worker.stop()
        for topic in ("events", "points", "feedback", "rekeyed", "scores", "alarms"):
            add_partitions(broker, f"{name}.{topic}", 2)
        add_partitions(broker, deployment.changelog, 2)
        assert worker.start(ready=False).process.wait(120) == 1
    assert "grown from 1 to 2 partitions" in worker.log.splitlines()[-1]
    assert "copy-state" in worker.log.splitlines()[-1]


def test_a_large_state_fits_a_changelog_with_kafka_s_own_limit(deployment):
    name, broker, random = deployment.name, deployment.broker, np.random.default_rng(0)
    create_topic(broker, deployment.changelog, settings={"cleanup.policy": "compact"})
    events = [("a", {"points": random.normal(size=2500).round(3).tolist()}) for _ in range(90)]
    with deployment.worker("worker", "--detector=exceedance") as worker:
        produce(broker, f"{name}.events", events[:80])
        read(broker, f"{name}.scores", 80)
        worker.stop()
        shutil.rmtree(worker.data_dir)
        worker.start()
        produce(broker, f"{name}.events", events[80:])
        assert len(read(broker, f"{name}.scores", 90)) == 90
    assert run_program("inspect", "a", "--broker", broker, "--name", name).status == 0


def test_incidents_that_were_open_when_the_changelog_was_deleted_are_resolved(deployment):
    def open_incidents():
        alarms = read(deployment.broker, f"{deployment.name}.alarms")
        latest = {alarm["incident"]: alarm["type"] for alarm in alarms}
        return [incident for incident, kind in latest.items() if kind != "resolved"]

    with deployment.worker() as worker:
        deployment.send(34)
        deployment.scores()
        wait_until(lambda: len(open_incidents()) == 3, "no incident is open")
        worker.stop()
        delete_topic(deployment.broker, deployment.changelog)
        worker.start()
        wait_until(lambda: not open_incidents(), "an incident is still open")
        assert worker.metric("rfsstream_open_incidents") == 0


def test_a_backlog_of_points_with_no_kafka_key_gives_the_windows_of_a_file(deployment, tmp_path):
    name, broker, random = deployment.name, deployment.broker, np.random.default_rng(0)
    flags = ["--features=x", "--window=1m", "--key=key", "--time=time"]
    points = [{"key": "abc"[n % 3], "time": START + n, "x": random.normal()} for n in range(6000)]
    points.insert(3000, points[3000] | {"time": START + 86_400})
    create_topic(broker, f"{name}.points", 8)
    produce(broker, f"{name}.points", [(None, point, n % 8) for n, point in enumerate(points)])
    path = write_events(tmp_path / "points.jsonl", points)
    scores = run_program("score", path, DETECTOR, *flags).json_lines()
    expected = by_key(score for score in scores if score["time"] < "2026-01-01T01:35")

    def closed():
        return by_key(s for s in read(broker, f"{name}.scores") if s["time"] < "2026-01-01T01:35")

    with deployment.worker("worker", "--partitions=8", *flags) as worker:
        wait_until(lambda: len(closed()) >= len(expected), lambda: worker.log)
        assert (len(expected), closed()) == (3 * 95, expected)
        assert worker.metric("rfsstream_points_total") == len(points)
    assert read(broker, f"{name}.dead-letters") == []


def test_a_changed_setting_is_logged_and_counted(deployment):
    with deployment.worker("worker", "--features=x,y"):
        deployment.send()
        deployment.scores()
    with deployment.worker("worker", "--features=x,z") as worker:
        deployment.send()
        wait_until(lambda: worker.metric("rfsstream_key_restarts_total") == 3, lambda: worker.log)
        wait_until(lambda: "restart their warm-up: features were changed" in worker.log)
