import io
import json

import numpy as np
import pytest

from rfsstream.errors import InputError
from rfsstream.studies.density.charts import equal_limits
from rfsstream.studies.density.experiment import SHAPES
from rfsstream.studies.registry import run_study
from rfsstream.studies.study import Options


def write_foam(path, rng, sections, centre):
    """Bells in the layout of the real files."""
    grid = np.linspace(-15, 0, 50)[:, None]
    columns = np.exp(-(((grid - rng.normal(centre, 0.2, sections)) / 3) ** 2))
    columns *= rng.gamma(400, 1 / 400, columns.shape)
    lines = [f'"{number}" ' + " ".join(map(str, row)) for number, row in enumerate(columns, 1)]
    path.write_text("\n".join([" ".join(f'"V{i}"' for i in range(sections)), *lines]))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("foam"), np.random.default_rng(0)
    write_foam(folder / "dA.txt", rng, 15, -7)
    write_foam(folder / "dB.txt", rng, 6, -11)
    return run_study("density", Options(quick=True, data=folder))


def test_the_shapes_share_their_mean_and_variance():
    for shape in SHAPES.values():
        assert shape.stats() == pytest.approx((0, 1))


def test_equal_limits_flag_the_share_asked_for():
    statistics = np.random.default_rng(0).normal(size=(5000, 2)) @ [[1, 5], [0, 3]]
    flagged = (statistics > equal_limits(statistics, 0.05)).any(axis=1)
    assert flagged.mean() == pytest.approx(0.05, abs=0.001)


def test_charts_of_the_whole_density_see_what_moments_miss(result):
    rows = [row for row in result.tables["power"].rows if row["share of points"] == 1]
    assert len(rows) == len(SHAPES)
    for row in rows:
        assert row["density"] > max(row["Q–Q"], row["Shewhart"]) + 0.1


def test_every_chart_finds_a_gross_change_in_the_foam(result):
    assert {row["B"] for row in result.tables["foam"].rows} == {6}


def test_it_prints_and_draws(result):
    assert len(json.loads(result.to_json())["details"]["foam"]["p_values"]) == 6
    result.figure().savefig(io.BytesIO(), format="png", dpi=40)


@pytest.mark.parametrize("text", [None, "", "V1\n1 x", "V1\n1 -2", "V1\n1 2\n2 3 4", "V1\n1 2"])
def test_other_files_are_refused(tmp_path, text):
    for name in ("dA.txt", "dB.txt") if text is not None else ():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=r"dA\.txt"):
        run_study("density", Options(data=tmp_path))
