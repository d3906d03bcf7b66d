import json

import pytest

from rfsstream.studies.registry import run_study
from rfsstream.studies.sequential_rfs.experiment import SCENARIOS
from rfsstream.studies.study import Options

# From a separate simulation of 20,000 sequences: false alarms, then F1 in the five scenarios.
EXPECTED = {
    ("exact", "jeffreys", 1, 2): (0.011, [0.29, 0.32, 0.35, 0.54, 0.30]),
    ("exact", "jeffreys", 1, 5): (0.010, [0.77, 0.51, 0.51, 0.92, 0.64]),
    ("exact", "jeffreys", 1, 30): (0.010, [0.88, 0.61, 0.61, 0.97, 0.77]),
    ("exact", "jeffreys", 0.8, 30): (0.005, [0.80, 0.52, 0.51, 0.94, 0.66]),
    ("printed", "jeffreys", 1, 2): (0.031, [0.55, 0.48, 0.35, 0.79, 0.39]),
    ("printed", "jeffreys", 1, 30): (0.010, [0.89, 0.62, 0.61, 0.97, 0.77]),
    ("ranking", None, None, None): (0.010, [0.60, 0.45, 0.00, 0.87, 0.19]),
}
SEQUENCES = 1000


@pytest.fixture(scope="module")
def result():
    return run_study("sequential-rfs", Options(quick=True))


def test_the_f1_table_is_reproduced(result):
    rows = {tuple(row.values())[:4]: row for row in result.tables["f1"].rows}
    for variant, (false_alarms, f1) in EXPECTED.items():
        # Three standard errors; F1's is at most 0.02 with this many sequences.
        error = 3 * (false_alarms / SEQUENCES) ** 0.5
        assert rows[variant]["false alarms"] == pytest.approx(false_alarms, abs=error)
        assert [rows[variant][name] for name in SCENARIOS] == pytest.approx(f1, abs=0.06)


def test_the_curves_are_in_the_json_and_the_figure(result):
    details = json.loads(result.to_json())["details"]
    assert [len(curve["f1"]["rate 2"]) for curve in details["curves"]] == [29] * 12
    final = {k: means[-1] for k, means in details["tracking"]["posterior_mean_by_discount"].items()}
    assert final["0.8"] < final["0.9"] < final["1"]
    assert [len(part.axes) for part in result.figure().subfigs] == [3, 9, 12]
