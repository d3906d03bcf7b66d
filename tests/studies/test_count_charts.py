import io
import json

import numpy as np
import pytest

from rfsstream.studies.registry import run_study
from rfsstream.studies.study import Options


@pytest.fixture(scope="module")
def result():
    return run_study("count-charts", Options(quick=True))


@pytest.mark.parametrize(
    ("chart", "expected"),
    [("shewhart", [13.585, 3.679, 2.025, 1.497]), ("log-ratio", [13.519, 3.444, 1.908, 1.432])],
)
def test_the_exact_run_lengths(result, chart, expected):
    row = next(row for row in result.tables["run_lengths"].rows if row["chart"] == chart)
    assert [row[f"δ {shift}"] for shift in (1, 1.5, 2, 2.5)] == expected


def test_every_curve_falls_from_about_twelve_to_one(result):
    for curve in result.details["run_lengths"].values():
        assert 11.5 < curve[0] < 14
        assert (np.diff(curve) < 0).all()
        assert 1 < curve[-1] < 1.1


def test_it_prints_and_draws(result):
    details = json.loads(result.to_json())["details"]
    assert (details["limits"], details["total_limit"]) == ([7, 10], 14)
    result.figure().savefig(io.BytesIO(), format="png", dpi=40)
