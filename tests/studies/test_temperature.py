import os
from pathlib import Path

import numpy as np
import pytest

from rfsstream.errors import InputError, SettingsError
from rfsstream.studies.registry import run_study
from rfsstream.studies.study import Options


def flagged(path):
    result = run_study("temperature", Options(data=path))
    assert result.figure().axes
    return [row["years flagged"] for row in result.tables["years"].rows]


@pytest.mark.skipif("GISTEMP_FILE" not in os.environ, reason="set GISTEMP_FILE to the 2017 edition")
def test_the_years_flagged_in_gistemp():
    assert flagged(Path(os.environ["GISTEMP_FILE"]))[:2] == ["1944–1950, 1997–2016", "2016"]


def test_a_jump_is_flagged_in_a_file_with_two_sources_a_gap_and_the_newest_row_first(tmp_path):
    years = np.setdiff1d(np.arange(1900, 2000), [1950])[::-1]
    means = 0.01 * years + np.random.default_rng(0).normal(0, 0.1, len(years)) + 2 * (years >= 1990)
    rows = [f"GCAG,{y},0\nGISTEMP,{y},{mean}\n" for y, mean in zip(years, means, strict=True)]
    (path := tmp_path / "annual.csv").write_text("Source,Year,Mean\n" + "".join(rows))
    assert flagged(path)[:2] == ["1990–1999", "1990–1999"]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("Year,Value\n1900,1\n", "no column 'Mean'"),
        ("Year,Mean\n1900,warm\n", "both numbers"),
        ("Year,Mean\n1900\n", "both numbers"),
        ("Year,Mean\n1900,1\n1900,2\n", "one finite Mean"),
        ("Year,Mean\n1900,1\n", "31 to"),
    ],
)
def test_a_wrong_file_is_refused_with_advice(tmp_path, text, advice):
    (path := tmp_path / "annual.csv").write_text(text)
    with pytest.raises(InputError, match=advice):
        flagged(path)


def test_it_asks_for_data():
    with pytest.raises(SettingsError, match="--data"):
        flagged(None)
