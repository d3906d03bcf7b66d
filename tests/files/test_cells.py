"""Dates and numbers in their many spellings, and the rows that cannot be used."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfsstream.errors import InputError, SettingsError
from rfsstream.files import delimited, text
from rfsstream.files.layout import Layout
from rfsstream.pipeline.decoding.times import parse_time
from tests.support.tables import events_in, points_in

DAY = datetime(2026, 1, 17, tzinfo=UTC).timestamp()
MOMENT = DAY + 15 * 3600 + 4 * 60


def times_of(folder, cells, header="time", **flags):
    content = f"{header}\tx\n" + "".join(f"{cell}\t1\n" for cell in cells)
    flags = {"time": header.replace("\t", ","), "features": "x", "key": None} | flags
    return [time for _, time, _ in points_in(folder, content, **flags)[0]]


def numbers_of(folder, cells, delimiter="\t", **flags):
    content = f"time{delimiter}x\n" + "".join(f'1{delimiter}"{cell}"\n' for cell in cells)
    return [x for *_, (x,) in points_in(folder, content, features="x", key=None, **flags)[0]]


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-01-17T15:04:00.000000000Z", "2026-01-17 15:04:00.0", "2026-01-17 16:04:00+0100"),
        *("2026-01-17T15:04:00Z", "2026-01-17 15:04", "2026-01-17t16:04:00.000+01:00"),
        *("2026-01-17 10:04:00-05", "2026-01-17 15:04:00 UTC", "2026-01-17 10:04 EST"),
        *("2026/01/17 15:04", "17/01/2026 15:04", "1/17/2026 3:04 PM", "1/17/26 3:04:00 p.m."),
        *("17.01.2026, 15:04", "17-Jan-26 15:04", "January 17th, 2026 at 3:04pm"),
        *("Sat, 17 Jan 2026 15:04:00 GMT", "Sat Jan 17 15:04:00 2026", "17. Januar 2026 15:04"),
        *("17/Jan/2026:20:34:00 +0530", "2026年1月17日 15:04", "20260117T150400Z", "202601171504"),
        "Sat Jan 17 2026 16:04:00 GMT+0100 (Central European Standard Time)",
        *(f"{MOMENT * scale:.0f}" for scale in (1, 1e3, 1e6, 1e9)),
        "46039.62777777778",
    ],
)
def test_spellings_of_a_moment(tmp_path, cell):
    assert times_of(tmp_path, [cell]) == [MOMENT]


@pytest.mark.parametrize(
    ("header", "cell", "expected"),
    [
        ("time", "20260117", DAY),
        ("time", "2026-W03-6", DAY),
        ("time", "2026-01", DAY - 16 * 86400),
        ("time", "2026", DAY - 16 * 86400),
        ("date\ttime", "17/01/2026\t3:04 PM", MOMENT),
        ("time\tdate", "15:04\t2026-01-17", MOMENT),
        ("date\ttime", "2026-01-17 00:00:00\t1504", MOMENT),
        ("date\thour", "20260117\t15", MOMENT - 240),
        ("day\tmonth\tyear", "17\tJan\t2026", DAY),
        ("year\tdoy", "2026\t17", DAY),
        ("year\tweek", "2026\t3", DAY - 5 * 86400),
        ("y\tmo\td\th\tmi", "2026\t1\t17\t15\t4", MOMENT),
    ],
)
def test_partial_dates_and_several_columns(tmp_path, header, cell, expected):
    assert times_of(tmp_path, [cell], header) == [expected]


@pytest.mark.parametrize(
    "cell", ["", "Total", "2026-02-30", "2026-01-17 25:00", "15:04", "2026-01-17 15:04 CST", "7"]
)
def test_what_is_not_a_time_is_skipped(tmp_path, cell):
    assert times_of(tmp_path, ["2026-01-17", "2026-01-17", cell]) == [DAY, DAY]


@settings(max_examples=40)
@given(
    st.lists(st.datetimes(datetime(1900, 1, 1), datetime(2100, 1, 1)), max_size=8),
    st.sampled_from(["America/New_York", "Australia/Lord_Howe", "Asia/Kolkata", "UTC"]),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d %b %Y %I:%M:%S.%f %p"]),
)
def test_local_times_are_the_workers_to_the_bit(tmp_path_factory, moments, zone, pattern):
    moments += [datetime(2026, 3, 8, 2, 30), datetime(2026, 11, 1, 1, 30)]  # skipped; repeated
    cells = [moment.strftime(pattern) for moment in moments]
    expected = sorted(parse_time(moment.isoformat(), ZoneInfo(zone)) for moment in moments)
    assert times_of(tmp_path_factory.mktemp("times"), cells, timezone=zone) == expected


def test_an_ambiguous_date_names_the_flag_that_settles_it(tmp_path):
    with pytest.raises(SettingsError, match=r"data:3: .*'03/04/2026'.*--date-order"):
        times_of(tmp_path, ["03/03/2026", "03/04/2026"])
    april, march = times_of(tmp_path, ["2026-04-03"]), times_of(tmp_path, ["2026-03-04"])
    assert times_of(tmp_path, ["03/04/2026"], date_order="dmy") == april
    assert times_of(tmp_path, ["03/04/2026"], date_order="mdy") == march
    assert times_of(tmp_path, ["26/03/04"], date_order="ymd") == march
    assert times_of(tmp_path, ["03.04.2026"]) == april


def test_a_much_later_row_settles_the_order(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 32)
    monkeypatch.setattr(delimited, "gather", lambda blocks: text.gather(blocks, 32))
    times = times_of(tmp_path, ["01/02/2026"] * 9 + ["01/17/2026"])
    assert times == [DAY - 15 * 86400] * 9 + [DAY]


def test_mixed_orders_are_not_guessed_at(tmp_path):
    with pytest.raises(SettingsError, match="--date-order"):
        times_of(tmp_path, ["17/01/2026", "01/17/2026", "01/02/2026"])


def test_time_formats(tmp_path):
    assert times_of(tmp_path, ["17~01~2026 15h04"], time_format="%d~%m~%Y %Hh%M") == [MOMENT]
    with pytest.raises(SettingsError, match="--time-format excel"):
        times_of(tmp_path, ["46039"], window="1h")
    assert times_of(tmp_path, ["46039"], window="1h", time_format="excel") == [DAY]
    assert times_of(tmp_path, ["46039"], window="1h", time_format="seconds") == [46039]
    with pytest.raises(SettingsError, match="give it a unit"):
        times_of(tmp_path, ["2026-01-17"], window="60")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["1e3", "+2", " .5 ", "−3", "(4.5)", "6-", "１２", "$7"],
            [1e3, 2, 0.5, -3, -4.5, -6, 12, 7],
        ),
        (["1,234", "2.5", "1,234,567.5", "1'000"], [1234, 2.5, 1234567.5, 1000]),
        (["1,234", "2,5", "1.234", "1\u00a0234,5"], [1.234, 2.5, 1234, 1234.5]),
        (["1.234", "5"], [1.234, 5]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1", "inf", "1e200", "1,2,3", "about 3", "12 34", "NA", ""], [1]),
    ],
)
def test_spellings_of_numbers(tmp_path, cells, expected):
    assert numbers_of(tmp_path, cells) == expected


def test_an_ambiguous_comma_names_the_flag_that_settles_it(tmp_path):
    with pytest.raises(SettingsError, match=r"'1,234'.*--decimal"):
        numbers_of(tmp_path, ["1,234", "5"])
    assert numbers_of(tmp_path, ["1,234"], decimal="comma") == [1.234]
    assert numbers_of(tmp_path, ["1,234"], decimal="point") == [1234]
    assert numbers_of(tmp_path, ["1,234"], delimiter=";") == [1.234]
    assert events_in(tmp_path, 'n\n"1,234"\n', counts="n")[0][0].array.tolist() == [[1234]]


def test_frame_numbers_follow_the_decimal_mark(tmp_path):
    points, _ = points_in(tmp_path, "time;site;x;y\n1,001;a;1;2\n", window="1")
    assert points == [("a", 1.001, [1, 2])]


def test_rows_wider_than_their_header_are_mentioned(tmp_path):
    _, tally = points_in(tmp_path, "time,site,x,y\n1,a,1,5,2,5\n", window="1")
    assert tally.notes == ["data: rows have 6 fields, and the header names the first 4"]


def test_skipped_rows_are_counted_by_reason_with_their_lines(tmp_path):
    rows = ["1,a,1,2", "", "2,a,NA,2", "soon,a,1,2", "3,a,one,2", "4,Cobb, CA,1,2", "5,a,1"]
    rows += [f"6,{'k' * 2000},1,2", *["7,a,,"] * 4]
    points, tally = points_in(tmp_path, "Title\ntime,site,x,y\n" + "\n".join(rows), window="1")
    assert len(points) == 1
    assert tally.lines()[0] == "read 11 rows, skipped 10"
    assert {reason: skips.places[0] for reason, skips in tally.skips.items()} == {
        "missing_value": "data:5",
        "bad_time": "data:6",
        "bad_value": "data:7",
        "extra_fields": "data:8",
        "bad_key": "data:10",
    }
    assert "6 missing_value (data:5, data:9, data:11, data:12, data:13, ...)" in str(tally.lines())


def test_nothing_usable_is_an_error_that_says_why(tmp_path):
    with pytest.raises(InputError, match=r"x is not a usable number: 'red'"):
        numbers_of(tmp_path, ["red", "green"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"time": "t", "features": "longtude", "window": "1"}, "did you mean 'longitude'"),
        ({"counts": "longtude"}, "did you mean 'longitude'"),
        ({"counts": "9"}, "columns are 1 to 4"),
        ({"counts": "a"}, "columns 3 and 4"),
        ({}, "--features A,B"),
        ({"features": "longitude", "window": "1"}, "give --time"),
        ({"features": "longitude", "time": "t"}, "give --window"),
        ({"counts": "t", "header_row": 0}, "give columns by number"),
    ],
)
def test_wrong_or_missing_flags_get_advice(tmp_path, flags, message):
    with pytest.raises(SettingsError, match=message):
        events_in(tmp_path, "t,longitude,a,a\n1,2,3,4\n", **flags)


@pytest.mark.parametrize(
    "flags",
    [
        {"date_order": "dym"},
        {"decimal": ";"},
        {"delimiter": "::"},
        {"encoding": "base64"},
        {"header_row": -1},
        {"time_format": "iso"},
        {"where": ["mag"]},
    ],
)
def test_a_wrong_setting_is_named(flags):
    with pytest.raises(SettingsError, match="--" + next(iter(flags)).replace("_", "-")):
        Layout(**flags)
