import numpy as np
import pytest

from rfsstream import Monitor, SettingsError
from rfsstream.config import load_config, make_rules
from tests.support.locating import Locating, register


@pytest.mark.parametrize(
    ("features", "given", "periods"),
    [
        (["x", "y"], {}, ()),
        (["speed", "heading"], {"heading": 360}, (0, 360)),
        (["speed", "Heading"], {"heading": 360}, (0, 360)),
        (["a", "A"], {"A": 24}, (0, 24)),
        (["lat", "LON"], {}, (0, 360)),
        (["Longitude", "hour"], {"hour": 24}, (360, 24)),
        (["lng", "lat"], {"lng": 6.28}, (6.28, 0)),
        (["lon", "lat"], {"lon": 0}, ()),
        (["lon", "lat", "depth"], {}, ()),  # these are not the names of the points below
    ],
)
def test_periods_reach_the_detector(monkeypatch, features, given, periods):
    register(monkeypatch)
    monitor = Monitor("locating", features=features, periods=given)
    monitor.observe("a", [[1, 2]])
    assert Locating.periods_seen == periods
    monitor.observe("b", counts=[1, 2])
    assert Locating.periods_seen == ()
    monitor.observe_arrays(["a"], [[1, 2]], [1])
    assert Locating.periods_seen == periods


def test_flags_and_variables_add_to_the_file(tmp_path):
    (path := tmp_path / "c.toml").write_text("periods = { a = 1, b = 2 }")
    flags = {"config": str(path), "periods": ["b=3, c = 4", "d=0"]}
    config = load_config(flags, {"RFSSTREAM_PERIODS": "e=5.5"})
    assert config.periods == {"a": 1, "b": 3, "c": 4, "d": 0, "e": 5.5}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"periods": "heading"}, "NAME=PERIOD"),
        ({"periods": "360"}, "NAME=PERIOD"),
        ({"periods": "heading=-1"}, "positive number"),
        ({"periods": "heading=nan"}, "positive number"),
        ({"periods": "haeding=360"}, "did you mean 'heading'"),
        ({"periods": "heading=360", "features": None}, "give `features` too"),
        ({"periods": "n=7", "features": None, "counts": "n"}, "counts do not wrap"),
    ],
)
def test_wrong_periods_are_refused(flags, message):
    with pytest.raises(SettingsError, match=f"^periods: .*{message}"):
        make_rules(load_config({"features": "speed,heading"} | flags, {}))


def test_a_files_columns_may_be_named_after_the_settings_are_read():
    rules = make_rules(load_config({"features": "2,3", "periods": "hour=24"}, {}), for_files=True)
    rules.name_features(["x", "hour"])
    assert rules.periods(rules.default, "points", 2) == (0, 24)
    with pytest.raises(SettingsError, match="no feature 'hour'"):
        rules.name_features(["x", "y"])


def test_a_longitude_wraps_only_for_keys_whose_values_can_be_degrees(rng):
    def points(key, step):
        values = rng.normal(size=(0 if step < 2 else 30 + 60 * (step == 39), 2))
        values[30:] /= 50
        if key == "metres":
            return values * 3000 + 500_000
        values[:, 0] %= 360
        return np.vstack([values, [[999, 0]]]) if step == 2 else values

    def scores(size, **periods):
        monitor = Monitor(features=["lon", "lat"], periods=periods)
        parts = (monitor.observe_many(events[i : i + size]) for i in range(0, len(events), size))
        return [score for part in parts for score in part]

    events = [(key, points(key, step)) for step in range(40) for key in ("metres", "degrees")]
    guessed, wrapped, straight = scores(80), scores(80, lon=360), scores(80, lon=0)
    assert guessed == scores(1)
    assert guessed[::2] == straight[::2] != wrapped[::2]
    assert guessed[1::2] == wrapped[1::2] != straight[1::2]
    assert all(score.checks["local"].region for score in guessed[-2:])
