import json
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfsstream import Monitor, RfsstreamError
from rfsstream.monitor import file
from tests.support.commands import run_program, write_events
from tests.support.paths import ROOT
from tests.support.record_monitor import SAVED_AFTER, SETTINGS, events

FIXTURES = sorted((ROOT / "tests/fixtures").glob("monitor-v*"))
EVENTS = list(events())


@pytest.mark.parametrize("cut", [0, 7, SAVED_AFTER])
def test_a_saved_monitor_continues_exactly(tmp_path, cut):
    alarms, resumed_alarms = [], []
    monitor = Monitor(on_alarm=alarms.append, **SETTINGS)
    monitor.observe_many(EVENTS[:cut])
    monitor.save(tmp_path / "monitor")
    pickled = pickle.loads(pickle.dumps(monitor))
    alarms.clear()
    expected = monitor.observe_many(EVENTS[cut:])
    assert expected == Monitor(**SETTINGS).observe_many(EVENTS)[cut:]
    loaded = Monitor.load(tmp_path / "monitor", on_alarm=resumed_alarms.append)
    assert loaded.observe_many(EVENTS[cut:]) == pickled.observe_many(EVENTS[cut:]) == expected
    assert resumed_alarms == alarms
    assert (alarms[0].type == "ongoing") == (cut == SAVED_AFTER)


@pytest.mark.parametrize("folder", FIXTURES, ids=lambda folder: folder.name)
def test_every_version_of_the_file_continues(folder):
    following, alarms = json.loads((folder / "following.json").read_text()), []
    monitor = Monitor.load(folder / "monitor.bin", on_alarm=alarms.append)
    scores = monitor.observe_many(following["events"])
    assert {score.id: score.p_value for score in scores} == pytest.approx(
        {score["id"]: score["p_value"] for score in following["scores"]}
    )
    assert [(alarm.type, alarm.incident) for alarm in alarms] == [
        (alarm["type"], alarm["incident"]) for alarm in following["alarms"]
    ]


def test_the_current_version_has_a_fixture():
    assert f"monitor-v{file.VERSION}" in [folder.name for folder in FIXTURES]


def test_the_model_travels_with_it(tmp_path):
    history, model = write_events(tmp_path / "history", EVENTS[:100]), tmp_path / "model"
    assert run_program("fit", history, "--detector", "ranking", "-o", model).status == 0
    (monitor := Monitor(model=model)).save(tmp_path / "monitor")
    model.unlink()
    assert Monitor.load(tmp_path / "monitor").observe_many(EVENTS) == monitor.observe_many(EVENTS)


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_gets_a_clear_error(tmp_path_factory, where, flipped):
    data = bytearray((FIXTURES[0] / "monitor.bin").read_bytes())
    place = int(where**4 * len(data))  # often in the header
    if flipped:
        data[place] ^= flipped
    else:
        del data[place:]
    (path := tmp_path_factory.getbasetemp() / "saved").write_bytes(data)
    with pytest.raises(RfsstreamError, match=r"saved (is damaged|has format \d+.*upgrade)"):
        Monitor.load(path)


def test_a_callback_that_cannot_be_pickled_is_warned_of():
    with pytest.warns(UserWarning, match="on_alarm"):
        copy = pickle.loads(pickle.dumps(Monitor(on_alarm=lambda _: None)))
    assert copy.observe("a", [1]).status == "warming_up"
