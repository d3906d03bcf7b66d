"""Monitor takes what Python users have at hand."""

import json
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rfsstream import InputError, Monitor

PATTERNS = np.random.default_rng(0).normal([0, 100], size=(20, 10, 2))
FORMS = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "dict": dict,
    "dicts": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "structured": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_columns_are_taken_by_name(form):
    named, unnamed, plain = Monitor(features=["x", "y"]), Monitor(), Monitor()
    for number, (x, y) in enumerate(PATTERNS.transpose(0, 2, 1)):
        expected = plain.observe("a", np.column_stack([x, y])).p_value
        times = np.full(len(x), np.datetime64("2026-01-05", "us"))
        assert named.observe("a", form({"time": times, "y": y, "x": x})).p_value == expected
        swapped = {"y": y, "x": x} if number else {"x": x, "y": y}
        assert unnamed.observe("a", form(swapped)).p_value == expected
    assert expected is not None
    with pytest.raises(InputError, match="no column 'y'"):
        named.observe("a", form({"x": x}))
    with pytest.raises(InputError, match="'time' does not hold numbers"):
        Monitor().observe("a", form({"time": times, "x": x}))


def test_counts_and_the_array_form_go_by_name_too():
    monitor = Monitor(features=["flu", "men"])
    assert monitor.observe("a", counts=pd.Series({"men": 1, "other": 50, "flu": 2})).n == 3
    frame = pd.DataFrame(PATTERNS.reshape(-1, 2), columns=["x", "y"])
    found = Monitor(features="x,y").observe_arrays([7] * 20, frame[["y", "x"]], [10] * 20)
    expected = Monitor().observe_arrays(["a"] * 20, frame.to_numpy(), [10] * 20)
    np.testing.assert_array_equal(found, expected)


def test_columns_with_none_of_the_names_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="by position"):
        assert Monitor(features="x,y").observe("a", pd.DataFrame({"p": [1], "q": [2]})).n == 1


@pytest.mark.parametrize(
    "time",
    [date(2026, 1, 1), pd.Timestamp("2026-01-01"), np.datetime64("2026-01"), pd.Period("2026-01")],
)
def test_times(time):
    score = Monitor(timezone=ZoneInfo("Europe/Paris")).observe("a", [1], time=time)
    assert score.time == datetime(2025, 12, 31, 23, tzinfo=UTC)


@pytest.mark.parametrize("time", [pd.NaT, np.datetime64("NaT"), np.nan, timedelta(1)])
def test_what_is_no_time_is_refused(time):
    with pytest.raises(InputError, match="time"):
        Monitor().observe("a", [1], time=time)


@pytest.mark.parametrize("week", [timedelta(weeks=1), pd.Timedelta("7D"), np.timedelta64(7, "D")])
def test_settings(week):
    events = [{"time": 86_400 * day, "counts": [10 + day % 7]} for day in range(40)]
    given = Monitor(alpha=np.float64(0.05), season=week, open_after=np.int64(2))
    expected = Monitor(alpha=0.05, season="1w", open_after=2).observe_many(events)
    assert given.observe_many(events) == expected


def test_a_key_need_not_be_text():
    monitor = Monitor()
    assert monitor.observe(("DE", np.int64(7)), [1]).key == "DE,7"
    monitor.observe(7, [1])
    assert monitor.inspect(7)["key"] == "7"


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_whole_table_is_sent_to_score_table(form):
    with pytest.raises(InputError, match="score_table"):
        Monitor().observe_many(form({"x": [1.0], "y": [2.0]}))


def test_to_dict_is_the_message():
    fields = Monitor().observe("a", [1], time=0).to_dict()
    assert json.loads(json.dumps(fields)) == fields
    assert (fields["key"], fields["time"], fields["n"]) == ("a", "1970-01-01T00:00:00Z", 1)
