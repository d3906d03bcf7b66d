import pytest

from rfsstream import Monitor
from rfsstream.pipeline.messages import Region
from rfsstream.pipeline.wording import place
from tests.support.locating import register

EPICENTRE = [-121.9712, 37.1288]
WHERE = "521 points near longitude -121.97, latitude 37.13, expected 3"


@pytest.mark.parametrize(
    ("size", "cause", "summary"),
    [
        (5, "spot", WHERE),
        (6, "count", f"an unusual number of points: 6; {WHERE}"),
        (7, "count", "an unusual number of points: 7"),
    ],
)
def test_an_alarm_says_where_whatever_its_cause(monkeypatch, size, cause, summary):
    register(monkeypatch)
    alarms = []
    monitor = Monitor("locating", features=["longitude", "latitude"], on_alarm=alarms.append)
    quiet, score = monitor.observe_many([("a", [EPICENTRE]), ("a", [EPICENTRE] * size)])
    (alarm,) = alarms
    assert (alarm.cause, alarm.summary) == (cause, summary)
    assert "region" not in quiet.to_dict()["checks"]["spot"]
    assert score.checks["count"].region is None
    region = {"center": EPICENTRE, "radius": [0.2, 0.2]} if size < 7 else None
    assert alarm.to_dict()["checks"]["spot"].get("region") == region
    assert score.checks["spot"].region == (region and Region(**region))


@pytest.mark.parametrize(
    ("center", "radius", "features", "words"),
    [
        ([512345.67, -0.001], [900, 2], "xy", "x 512346, y 0.0"),
        ([1.23456, 2], [0.5, 0.03], (), "(1.23, 2.000)"),
        ([1.23456], [5], (), "1.2"),
        ([1, 2], [10, 10], ["x1", "x2"], "x1 = 1, x2 = 2"),
        ([3e-20, 7.5, 1e80], [1e-21, 0, 1e79], "abc", "a 3e-20, b 7.5, c 1e+80"),
        ([1] * 10, [10] * 10, "abcdefghij", "a 1, b 1, c 1, d 1 and 6 more features"),
        ([1] * 7, [10] * 7, (), "(1, 1, 1, 1 and 3 more features)"),
    ],
)
def test_a_place_is_as_precise_as_its_radius(center, radius, features, words):
    assert place(Region(center, radius), features) == words
