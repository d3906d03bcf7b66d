import subprocess
import sys

import numpy as np
import pytest

from rfsstream import InputError, Monitor, SettingsError
from tests.support.driver import Driver, plain, stream

EVENTS = stream(40, keys="ab", odd_every=20)


def test_one_by_one_and_in_a_batch_it_gives_what_the_worker_would():
    driver, alarms = Driver(detector="calibrated"), []
    driver.send(*EVENTS)
    monitor = Monitor(on_alarm=alarms.append)
    assert plain([monitor.observe(**event) for event in EVENTS]) == driver.scores
    assert plain(alarms) == driver.alarms != []
    assert plain(Monitor().observe_many(EVENTS)) == driver.scores


@pytest.mark.parametrize(
    "settings",
    [
        {"detector": "calibrated"},
        {"detector": "ranking", "fit_windows": 15},
        {"keys": [{"match": "b", "detector": "predictive-check"}]},
    ],
)
def test_the_array_form_gives_the_same_p_values(settings):
    expected = [score.p_value for score in Monitor(**settings).observe_many(EVENTS)]
    points = np.array([point for event in EVENTS for point in event["points"]])
    sizes = [len(event["points"]) for event in EVENTS]
    found = Monitor(**settings).observe_arrays([event["key"] for event in EVENTS], points, sizes)
    np.testing.assert_array_equal(found, np.array(expected, dtype=float))
    assert points.flags.writeable


@pytest.mark.parametrize(
    "points", [[[1, 2], [3]], [[np.nan, 1]], "text", np.ones((2, 2, 2)), [[1, 2, 3]], None, [[]]]
)
def test_a_bad_pattern_raises_and_is_not_learned(points):
    monitor = Monitor("predictive-check")
    monitor.observe("a", np.ones((3, 2)))
    before = monitor.inspect("a")
    with pytest.raises(InputError):
        monitor.observe("a", points)
    assert monitor.inspect("a") == before


def test_a_bad_event_does_not_spoil_its_batch():
    results = Monitor().observe_many([("a", [1.0]), ("a", [[1, 2]]), ("a", "x"), ("a", [])])
    assert [type(result).__name__ for result in results] == [
        "Score",
        "InputError",
        "InputError",
        "Score",
    ]


def test_sizes_must_match_the_points():
    with pytest.raises(InputError, match="add up"):
        Monitor().observe_arrays(["a", "b"], np.ones((5, 2)), [2, 2])


def test_unknown_settings_are_named():
    with pytest.raises(SettingsError, match="did you mean 'discount'"):
        Monitor("predictive-check", discont=0.5)


def test_no_kafka_client_is_imported():
    code = "import rfsstream, sys; rfsstream.Monitor().observe('a', [1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"faust", "aiokafka", "confluent_kafka"} & set(modules)
