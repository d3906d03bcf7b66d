"""Located anomalies, from a table through the default detector."""

import json
import re

import numpy as np
import pytest

from tests.support.commands import json_lines, spawn_program


def score_a_cluster(folder, rng, center, spread, wrap):
    """The last of 80 frames has its points thrice over, the extra ones close to `center`."""
    frames = [rng.normal(center, spread, (40, 2)) for _ in range(80)]
    frames[-1] = np.vstack([frames[-1], rng.normal(center, spread / 30, (80, 2))])
    rows = [f"{t},{wrap(x):.4f},{y:.4f}" for t, frame in enumerate(frames) for x, y in frame]
    alarms, report = folder / "alarms.jsonl", folder / "report.html"
    flags = ["--time=t", "--features=lon,lat", "--window=1", "--alarms", alarms, "--report", report]
    spawn_program("score", "-", *flags, input="\n".join(["t,lon,lat", *rows]))
    (alarm,) = (a for a in json_lines(alarms.read_text()) if a["time"] == 79 and a["alarm"])
    return alarm, json.loads(re.search(r'application/json">(.*?)</script>', report.read_text())[1])


def test_a_cluster_on_the_date_line_is_located_and_mapped(tmp_path, rng):
    alarm, page = score_a_cluster(tmp_path, rng, [180, -17], 2, lambda x: (x + 180) % 360 - 180)
    local = alarm["checks"]["local"]
    longitude, latitude = local["region"]["center"]
    assert 179.7 < abs(longitude) <= 180
    assert latitude == pytest.approx(-17, abs=0.3)
    assert local["observed"] > 60  # from both sides of the line
    assert re.search(r"\d+ points near lon -?1[78]\d\.\d+, lat -1[67]\.\d+, exp", alarm["summary"])
    incident = page["keys"][0]["incidents"][-1]
    assert incident["finding"]["region"] == local["region"]
    west, _, east, _ = incident["view"]["box"]
    assert 165 < west < 180 < east < 195


def test_a_longitude_in_metres_is_not_wrapped(tmp_path, rng):
    center = [550_000, 4_180_000]
    alarm, page = score_a_cluster(tmp_path, rng, center, 3000, float)
    assert alarm["checks"]["local"]["region"]["center"] == pytest.approx(center, abs=450)
    assert page["keys"][0]["incidents"][-1]["view"] is None
