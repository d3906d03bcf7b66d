import re
from datetime import timedelta
from html import unescape

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rfsstream import InputError, SettingsError, score_table
from tests.support.commands import json_lines, run_program

LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}
ZONE = "America/New_York"


@pytest.fixture(scope="module")
def trips():
    rng = np.random.default_rng(0)
    hours = np.concatenate([rng.uniform(0, 70 * 24 + 6, 6000), rng.uniform(60 * 24, 61 * 24, 200)])
    start = pd.Timestamp("2026-01-05", tz=ZONE) + pd.to_timedelta(hours.round(3), "h").round("s")
    columns = {"start": start, "city": rng.choice(["a", "b"], len(hours))}
    columns |= {"y": rng.normal(size=len(hours)), "x": rng.normal(size=len(hours))}
    return pd.DataFrame(columns | {"riders": rng.integers(1, 4, len(hours))})


def rows(table):
    """The table's rows as messages, which leave out what is absent."""
    if isinstance(table, pd.DataFrame):
        records = table.astype(object).where(table.notna(), None).to_dict("records")
    else:
        records = pl.DataFrame(table).to_dicts()
    return [present(r | {"time": r["time"].isoformat().replace("+00:00", "Z")}) for r in records]


def present(value):
    if not isinstance(value, dict):
        return value
    fields = {name: present(item) for name, item in value.items()}
    return {k: v for k, v in fields.items() if v is not None and v is not False and v != {}}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("values", [{"features": "x,y"}, {"counts": "riders"}, {}], ids=str)
def test_it_gives_what_the_command_does(tmp_path, trips, library, values):
    trips.to_csv(path := tmp_path / "trips.csv", index=False)
    options = {"time": "start", "key": "city", "window": "1d", "timezone": ZONE} | values
    flags = [f"--{name}={value}" for name, value in options.items()]
    run = run_program("score", path, *flags, "--alarms", tmp_path / "alarms")
    result = score_table(table := LIBRARIES[library](trips), **options)
    assert type(result.scores) is type(result.alarms) is type(table)
    assert rows(result.scores) == list(map(present, run.json_lines()))
    alarms = json_lines((tmp_path / "alarms").read_text())
    assert rows(result.alarms) == list(map(present, alarms)) != []


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.set_index("start"),
        lambda frame: frame.set_index(["city", "start"]),
        lambda frame: frame.astype({"city": "category", "x": "Float64", "start": str}),
        lambda frame: frame.astype(object),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.assign(start=frame["start"].dt.tz_localize(None).dt.to_period("D")),
        lambda frame: frame.assign(start=frame["start"].dt.date),
        lambda frame: pl.from_pandas(frame).lazy(),
    ],
)
def test_the_ways_to_hold_a_column_are_read_alike(trips, change):
    options = {"features": ["x", "y"], "key": "city", "window": timedelta(days=1), "timezone": ZONE}
    whole_days = trips[trips["start"] < pd.Timestamp("2026-02-01", tz=ZONE)]
    expected = score_table(whole_days, "start", **options).scores
    assert rows(score_table(change(whole_days), "start", **options).scores) == rows(expected)


def test_skipped_rows_are_warned_of_and_a_missing_key_leaves_the_others_whole():
    frame = pd.DataFrame({"k": [7, None, 7], "n": [1, 2, "oops"]})
    with pytest.warns(UserWarning, match=r"1 bad_value \(table:2\)"):
        result = score_table(frame, counts="n", key="k")
    assert result.scores["key"].tolist() == ["7", "default"]
    assert (len(result.alarms), "summary" in result.alarms) == (0, True)


def test_a_notebook_shows_the_report(tmp_path, trips):
    frame = trips.assign(city='"></iframe><script>')
    result = score_table(frame, "start", "x,y", key="city", window="1d")
    result.report(tmp_path / "report.html")
    (page,) = re.findall(r'^<iframe [^<>]*srcdoc="([^"<>]*)"></iframe>$', result._repr_html_())
    assert unescape(page) == (tmp_path / "report.html").read_text()
    assert "windows: " in repr(result)


def test_mistakes_are_named(trips):
    with pytest.raises(SettingsError, match="did you mean 'riders'"):
        score_table(trips, counts="rider")
    with pytest.raises(SettingsError, match="window"):
        score_table(trips, time="start", features="x")
    with pytest.raises(SettingsError, match="not a str"):
        score_table("trips.csv", counts="n")
    with pytest.raises(InputError, match="no rows"):
        score_table(trips[:0], counts="riders")


def test_an_index_of_times_is_the_time_and_columns_may_be_numbered():
    frame = pd.DataFrame([[True]] * 14, index=pd.date_range("2026-01-05", periods=14))
    assert score_table(frame, counts=0, window="1w").scores["n"].tolist() == [7, 7]
