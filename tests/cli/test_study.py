import numpy as np
import pytest

from rfsstream.studies.registry import STUDIES
from rfsstream.studies.study import Result, Table
from tests.support.commands import run_program


def echo_study(options, progress):
    progress(1, 1)
    rows = [{"seed": np.int64(options.seed), "rate": np.float64(1 / 3), "missing": np.nan}]
    return Result(
        "Echo", {"main": Table("Rates", rows)}, lambda figure: figure.subplots(), ["Note."]
    )


@pytest.fixture(autouse=True)
def _echo(monkeypatch):
    monkeypatch.setitem(STUDIES, "echo", f"{__name__}:echo_study")


def test_tables_and_notes_are_printed():
    lines = [line.split() for line in run_program("study", "echo", "--seed", 7).out.splitlines()]
    assert ["7", "0.33333", "-"] in lines
    assert lines[-1] == ["Note."]


def test_json_is_all_that_goes_to_standard_output(tmp_path):
    figure = tmp_path / "figure.png"
    [result] = run_program("study", "echo", "--json", "--figure", figure).json_lines()
    assert result["study"] == "echo"
    assert result["tables"] == {"main": [{"seed": 0, "rate": 1 / 3, "missing": None}]}
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["varience"], "did you mean 'variance'"),
        (["echo", "--figure", "figure.doc"], "must end in .png"),
        (["echo", "--figure", "nowhere/figure.png"], "no folder nowhere"),
        (["echo", "--data", "nowhere"], "does not exist"),
    ],
)
def test_wrong_usage_stops_before_the_work(arguments, message):
    run = run_program("study", *arguments)
    assert (run.status, run.out) == (2, "")
    assert message in run.err
