"""`detect` in a plain Faust app, against real Kafka."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

from rfsstream.config import make_rules
from rfsstream.faust.processing import Incoming, Processor
from rfsstream.keywords import config_from_keywords
from tests.support.admin import create_topic
from tests.support.commands import json_lines, run_program, write_events
from tests.support.driver import stream
from tests.support.paths import ROOT
from tests.support.topics import by_key, produce, read, topic_names, unique_name
from tests.support.waiting import wait_until

EVENTS = stream(45, keys="abcd", odd_every=20)
FLAGS = "--datadir data worker --without-web -l info"


@contextmanager
def running(broker, name, folder):
    variables = {"APP_NAME": name, "APP_BROKER": broker, "APP_SETTINGS": '{"close_after": 2}'}
    with (folder / "log").open("ab") as log:
        app = subprocess.Popen(
            [sys.executable, "-m", "tests.support.faust_app", *FLAGS.split()],
            cwd=folder,
            env=os.environ | variables | {"PYTHONPATH": str(ROOT)},
            stdout=log,
            stderr=log,
        )
    try:
        wait_until(lambda: f"{name}.rekeyed" in topic_names(broker), (folder / "log").read_text)
        yield
        app.terminate()
        app.wait(60)
    finally:
        app.kill()
        app.wait()


def test_an_app_that_restarts_gives_what_score_gives(broker, tmp_path):
    name, path = unique_name(), write_events(tmp_path / "events", EVENTS)
    scores = run_program("score", path, "--close-after", 2, "--alarms", tmp_path / "alarms")
    alarms = json_lines((tmp_path / "alarms").read_text())
    # The key d is only in its events, which are on one partition.
    records = [(None, e, 1) if e["key"] == "d" else (e["key"], e) for e in EVENTS]
    create_topic(broker, topic := f"{name}.input", partitions=2)
    produce(broker, topic, [("a", b"oops"), *records[:84]])  # to the middle of an incident
    with running(broker, name, tmp_path):
        read(broker, f"{name}.scores", 84)
    assert list((tmp_path / "data").glob("**/*-state-*.db/CURRENT")), "RocksDB's files"
    shutil.rmtree(next((tmp_path / "data").glob("**/*-state-0.db")))  # for the changelog to restore
    produce(broker, topic, records[84:])
    with running(broker, name, tmp_path):
        read(broker, f"{name}.scores", len(EVENTS))
        pages = {f"{alarm['incident']} {alarm['type']}" for alarm in alarms}
        (tmp_path / "pages").touch()
        wait_until(lambda: set((tmp_path / "pages").read_text().splitlines()) == pages)
    assert by_key(read(broker, f"{name}.scores")) == by_key(scores.json_lines())
    assert by_key(read(broker, f"{name}.alarms")) == by_key(alarms) != []
    assert {letter["reason"] for letter in read(broker, f"{name}.dead-letters")} == {"not_json"}


@pytest.fixture
def process():
    """One partition's processing, over a dict. It gives the scores' ids and sizes."""
    config = config_from_keywords({"time": "t", "features": "x", "window": 1})
    processor = Processor(make_rules(config), {})

    def process(value, offset, timestamp=0.0):
        record = Incoming(b"a", json.dumps(value).encode(), timestamp, f"in:0:{offset}", False)
        processor.store(result := processor.process(record))
        return [(score.id, score.n) for score in result.outcome.scores]

    return process


def test_a_record_that_is_delivered_again_counts_once(process):
    points = [{"t": 0, "x": x} for x in range(1000)]  # more than one chunk of state
    assert [process(points, offset) for offset in (0, 1, 0, 1)] == [[]] * 4
    assert process([{"t": t, "x": 0} for t in (1, 2)], 2) == [("a@0", 2000)]


def test_a_topic_that_was_made_again_is_not_taken_for_a_replay(process):
    process({"t": 0, "x": 0}, 500, timestamp=1.0)
    assert process([{"t": t, "x": 0} for t in (1, 2)], 0, timestamp=2.0) == [("a@0", 1)]
