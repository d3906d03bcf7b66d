"""The speed benchmark's workloads are what it says they are. Nothing here is timed."""

import json
from collections import Counter

import pytest
from aiokafka.record.default_records import DefaultRecordBatch

from benchmarks.speed.events import WINDOW_FLAGS, Counts, SinglePoints, Stream, key_names
from benchmarks.speed.kafka_streams import is_steady
from benchmarks.speed.sizing import sizing_guide
from benchmarks.speed.stages import stage_of
from tests.support.driver import Driver

KEYS = key_names(12)


def values_in(burst):
    batches = [batch for own in burst.batches.values() for batch in own]
    return [json.loads(record.value) for batch in batches for record in DefaultRecordBatch(batch)]


def test_a_burst_of_single_points_closes_the_windows_that_it_claims():
    flags = dict(zip(WINDOW_FLAGS[::2], WINDOW_FLAGS[1::2], strict=True))
    driver = Driver(window=flags["--window"], grace=flags["--grace"], features=["x", "y"])
    stream, closed = SinglePoints(KEYS), []
    for windows in (5, 1, 3):
        burst = stream.take(windows * 10 * len(KEYS))
        assert len(driver.send_points(*values_in(burst))) == burst.windows
        assert driver.wait(1200) == []
        closed.append(burst.windows / len(KEYS))
    assert closed == [3, 1, 3]
    assert driver.refused == []
    assert sum(score["n"] for score in driver.scores) / len(driver.scores) == pytest.approx(10, 0.1)


@pytest.mark.parametrize("kind", [Stream, Counts])
def test_keys_take_turns_and_are_scored_in_order(kind):
    driver, stream = Driver(), kind(KEYS)
    driver.send(*values_in(stream.warm_up()))
    scores = driver.send(*values_in(stream.take(2 * len(KEYS))))
    assert Counter(score["key"].encode() for score in scores) == dict.fromkeys(KEYS, 2)
    assert {(score["status"], score.get("late")) for score in scores} == {("scored", None)}


def test_a_peer_is_not_steady_while_it_gets_cheaper():
    costs = [66, 14, 12.5, 10.7, 10.6, 10.5, 11.4]
    assert [is_steady(costs[:n]) for n in range(8)] == [False] * 7 + [True]


def test_a_stage_follows_its_file_and_an_unknown_file_shows():
    assert stage_of("worker.store:PartitionStore.get") == stage_of("storage.store:get")
    assert stage_of("pipeline.novel:run") == "pipeline.novel"


def test_the_sizing_guide_tells_the_changelogs_traffic_from_its_size():
    costs = {"cpu_seconds": 1e-4, "changelog_bytes": 600, "state_bytes": 5000, "disk_bytes": 7000}
    rows = [[cell.strip() for cell in row.split("|")] for row in sizing_guide(costs).splitlines()]
    assert ["", "1,000,000", "16,700", "4", "8", "7", "5", "10", ""] in rows
    assert sizing_guide({"cpu_seconds": 1e-4}) == ""
