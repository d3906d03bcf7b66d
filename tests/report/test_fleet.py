"""The fleet: the heat map of keys by time, and the grouped incidents."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import expect

from rfsstream import score_table
from rfsstream.pipeline.messages import Alarm
from rfsstream.report import fleet, page
from rfsstream.report.fleet import Entry, Pace, together
from rfsstream.report.heatmap import COLUMNS, HeatMap, Level
from rfsstream.report.summary import Allowance, Incident
from tests.support.reports import add_days, new_report, written_data


def three_gates():
    report = new_report()
    add_days(report, "north", 40, alarms={10, 11, 30})
    add_days(report, "south", 40, alarms={10}, muted=range(20, 25))
    add_days(report, "west", 40, alarms={18}, partial={39})
    return report


def cell(tab, row, day):
    """Where a day of one of the three gates is on the screen."""
    warm_up = tab.locator("#heat .warming").bounding_box()  # the first two days of every row
    x = warm_up["x"] + warm_up["width"] / 2 * (day + 0.5)
    return x, warm_up["y"] + warm_up["height"] / 3 * (row + 0.5)


def levels(runs):
    return [ord(at) - ord("a") for at, n in re.findall(r"(\D)(\d+)", runs) for _ in range(int(n))]


def test_it_opens_on_the_fleet_with_incidents_that_begin_together_as_one(show):
    tab = show(three_gates())
    expect(tab.locator("#detail")).to_be_hidden()
    expect(tab.locator("#heat .name")).to_have_text(["north", "west", "south"])
    expect(tab.locator("#groups summary")).to_have_text("11 Jan 20262 keys: north, southlocation")
    dates = tab.locator("#groups > button > strong, #groups summary > strong")
    expect(dates).to_have_text(["11 Jan 2026", "31 Jan 2026", "19 Jan 2026"])
    tab.select_option("#group-order", "time")
    expect(dates).to_have_text(["31 Jan 2026", "19 Jan 2026", "11 Jan 2026"])


def test_one_key_has_no_fleet(show):
    add_days(report := new_report(), "north", 8)
    tab = show(report)
    for part in ("#fleet", "#back", "nav"):
        expect(tab.locator(part)).to_be_hidden()


def test_a_click_leads_to_the_key_at_that_incident_and_back(show):
    tab = show(three_gates())
    chosen = tab.locator("#incidents [aria-current=true] strong")
    tab.locator("#groups .members button").first.click()
    expect(tab.locator("#key")).to_have_text("north")
    expect(chosen).to_have_text("11 Jan 2026 to 12 Jan 2026")  # which is not its most unusual
    tab.click("#back")
    expect(tab.locator("#groups .members button").first).to_be_focused()

    tab.mouse.click(*cell(tab, 0, 11))
    expect(chosen).to_have_text("11 Jan 2026 to 12 Jan 2026")
    tab.go_back()
    expect(tab.locator("#fleet")).to_be_visible()
    tab.go_forward()
    expect(chosen).to_be_visible()
    expect(chosen).to_have_text("11 Jan 2026 to 12 Jan 2026")


def test_the_keyboard_does_the_same(show):
    tab = show(three_gates())
    tab.focus("#heat")
    for key in ("ArrowDown", "ArrowDown", "Shift+ArrowRight"):
        tab.keyboard.press(key)
    expect(tab.locator("#tip")).to_have_text("south\n11 Jan 2026: alarm, p < 1e-4\nsouth moved")
    tab.keyboard.press("Enter")
    expect(tab.locator("#key")).to_have_text("south")
    tab.keyboard.press("Escape")
    expect(tab.locator("#heat")).to_be_focused()
    for key in ("Tab", "Tab", "Tab", "Enter"):  # past the order and the group, to its first key
        tab.keyboard.press(key)
    expect(tab.locator("#key")).to_have_text("north")
    expect(tab.locator("#back")).to_be_focused()


def test_muted_and_partial_windows_show_as_such(show):
    tab = show(three_gates())
    expect(tab.locator("#heat-legend")).to_contain_text("partialmuted")
    for row, day, words in [
        (2, 19, "south\n20 Jan 2026: normal"),
        (2, 20, "south\n21 Jan 2026: muted"),
        (1, 39, "west\n9 Feb 2026: partial"),
    ]:
        tab.mouse.move(*cell(tab, row, day))
        expect(tab.locator("#tip")).to_have_text(words)
    tab.mouse.click(*cell(tab, 2, 22))
    expect(tab.locator("#key-facts")).to_contain_text("5 muted")
    expect(tab.locator("#control-legend")).to_have_text("muted")
    tab.hover("#counts .muted", force=True)
    expect(tab.locator("#tip")).to_contain_text("23 Jan 2026\nmuted, not scored")


def test_it_works_in_a_notebooks_frame(browser, rng):
    days = pd.date_range("2026-01-01", periods=60)
    table = pd.DataFrame({"day": [*days] * 2, "gate": ["a"] * 60 + ["b"] * 60})
    table = table.loc[table.index.repeat(np.where(table.day == days[50], 200, 20))]
    table["x"] = rng.normal(size=len(table))
    result = score_table(table, "day", "x", key="gate", window="1d", detector="predictive-check")
    tab, faults = browser.new_page(offline=True), []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.set_content(result._repr_html_())
    frame, history = tab.frame_locator("iframe"), tab.evaluate("history.length")
    expect(frame.locator("#groups summary").first).to_contain_text("20 Feb 20262 keys")
    frame.locator("#groups button").first.click()
    expect(frame.locator("#pattern-note")).to_contain_text("20 Feb 2026 in red")
    frame.locator("#back").click()
    expect(frame.locator("#heat")).to_be_visible()
    assert (faults, tab.evaluate("history.length")) == ([], history)
    tab.close()


def test_past_its_limits_the_most_unusual_incidents_are_still_listed(show, monkeypatch):
    monkeypatch.setattr(page, "ALLOWANCES", (Allowance(2, 50, 1, 1, 20),))
    monkeypatch.setattr(fleet, "MOST_INCIDENTS", 5)
    report = new_report()
    add_days(report, "a", 70, alarms={5, 10, 15, 20, 45, 50, 55, 60})
    add_days(report, "b", 70, alarms={5, 10, 15, 20})
    add_days(report, "uncharted", 70, alarms={65})
    tab = show(report)
    expect(tab.locator("#groups-note")).to_contain_text("the 5 most unusual of 13")
    expect(tab.locator("#groups div.row")).to_contain_text("uncharted moved")
    tab.locator("#groups button").last.click()  # one that the key itself has not kept
    expect(tab.locator("#incidents [aria-current=true] strong")).to_have_text("15 Feb 2026")
    expect(tab.locator("#pattern-note")).to_contain_text("No pattern was kept")


def test_an_incident_that_was_dropped_returns_if_it_worsens(monkeypatch):
    monkeypatch.setattr(fleet, "MOST_INCIDENTS", 1)
    incidents = fleet.FleetIncidents()
    steps = [("a", "opened", 1e-3), ("b", "opened", 1e-4), ("c", "opened", 1e-5)]
    for time, (key, step, p_value) in enumerate([*steps, ("a", "ongoing", 1e-9)]):
        score = (1, "id", key, time, "any", "scored", 1, 1.0, p_value, True, {})
        incidents.add(Alarm(*score, type=step, incident=key, cause="", summary=""), time, "frames")
    ((listed,),) = (group["incidents"] for group in incidents.for_page({}))
    assert listed[0] == "a"


def test_only_the_longest_mutes_are_kept_but_all_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "ALLOWANCES", (Allowance(1, 16, 1, 1, 20),))
    add_days(report := new_report(), "a", 99, muted={*range(4, 9), *range(20, 99, 2)})
    (key,) = written_data(report, tmp_path)["keys"]
    lengths = [(end - start) / 86400 + 1 for _, start, end in key["stretches"]]
    assert (key["muted"], lengths) == (45, [5, 1, 1, 1])


@pytest.mark.parametrize(
    ("starts", "chance", "groups"),
    [
        ({"a": 0, "b": 0, "c": 50}, 0.03, ["ab", "c"]),
        ({"a": 0, "b": 3, "c": 8}, 0.03, ["abc"]),  # keys whose windows are out of step
        ({"a": 0, "b": 10, "c": 30}, 0.03, ["ab", "c"]),  # a window later
        ({"a": 0, "b": 10, "c": 20, "d": 30}, 0.04, ["abc", "d"]),
        ({"a": 0, "b": 10, "c": 10}, 10, ["a", "bc"]),  # no more than chance gives
    ],
)
def test_what_begins_together(starts, chance, groups):
    entries = [Entry(key, "frames", Incident(key, at, at)) for key, at in starts.items()]
    found = together(reversed(entries), Pace(10, chance))
    assert ["".join(sorted(entry.key for entry in group)) for group in found] == groups


@given(
    st.sampled_from(["seconds", "frames"]),
    st.sampled_from([1, 60, 86400, 10**7]),
    st.lists(
        st.tuples(st.sampled_from("ab"), st.integers(-3000, 3000), st.integers(1, max(Level))),
        min_size=1,
    ),
)
def test_a_cell_has_the_highest_level_of_its_windows_in_any_order(clock, unit, windows):
    heat_map, wanted = HeatMap(clock), {}
    for key, time, level in windows:
        heat_map.add(key, time * unit, level)
    heat = heat_map.for_page()
    for key, time, level in windows:
        place = key, int((time * unit - heat["start"]) / heat["width"] + 1e-3)
        wanted[place] = max(wanted.get(place, 0), level)
    rows = {key: levels(runs) for key, runs in heat["rows"]}
    assert {(key, column): rows[key][column] for key, column in wanted} == wanted
    assert {len(row) for row in rows.values()} == {heat["columns"]}
    assert heat["columns"] <= 2 * COLUMNS


def test_a_window_fills_its_length_and_a_gap_stays_empty():
    heat_map = HeatMap("seconds")
    for week in (*range(30), *range(33, 60)):
        heat_map.add("a", week * 7 * 86400, Level.ALARM if week == 40 else Level.NORMAL)
    heat = heat_map.for_page()
    assert (heat["width"], heat["rows"]) == (86400, [["a", "c210a21c49f7c133"]])
