"""The chart of each feature over time."""

import numpy as np
from playwright.sync_api import expect

from rfsstream.pipeline.messages import Region
from tests.support.reports import add_days, add_windows, new_report, written_data


def series(report, folder):
    return [
        each["values"] for each in written_data(report, folder)["keys"][0]["features"]["series"]
    ]


def test_a_window_gives_its_mean_and_its_middle_80_percent(tmp_path):
    report, points = new_report(), np.column_stack([np.arange(101), np.full(101, 1e-7)])
    add_windows(report, "a", [points, [], points + 1], missing=(1,))
    assert series(report, tmp_path) == [[[50, 51], [10, 11], [90, 91]], [[1e-7, None]] * 3]


def test_a_feature_that_wraps_is_drawn_in_one_piece(show, tmp_path):
    report = new_report(features=["heading"], periods={"heading": 360})
    add_windows(report, "a", [[350, 354], [358, 4], [8, 12]])
    assert series(report, tmp_path) == [[[352, 361, 370], [350, 358, 368], [354, 364, 372]]]
    ticks = show(report).locator("#features text[text-anchor=end]")
    expect(ticks).to_have_text(["350", "355", "0", "5", "10"])


def test_each_feature_has_a_chart_that_marks_the_alarms(show):
    report = new_report()
    add_days(report, "many", 30, {10, 20}, shape=(10, 6))
    add_days(report, "one count", 8, kind="counts", shape=1)
    tab = show(report)
    tab.locator("#keys button").first.click()
    expect(tab.locator("#features h4")).to_have_text(["width", "height", "feature 3", "feature 4"])
    tab.click("#all-features")
    expect(tab.locator("#features .band")).to_have_count(6)
    expect(tab.locator("#features .alarm")).to_have_count(12)
    tab.locator("#features .alarm").first.hover(force=True)
    expect(tab.locator("#tip")).to_contain_text("11 Jan 2026\nwidth 5.")
    tab.locator("#keys").get_by_text("one count").click()
    expect(tab.locator("#features-part")).to_be_hidden()


def test_a_missing_feature_is_not_drawn_and_a_new_shape_starts_afresh(show, rng):
    report = new_report()
    windows = [rng.normal(size=(9, width)) for width in (3, 3, 2, 2, 2)]
    add_windows(report, "a", windows, Region([0, 0], [1, 1]), missing=(1,))
    tab = show(report)
    expect(tab.locator("#pattern-note")).to_contain_text("Its points have no height.")
    for selector, count in {
        "#pattern .odd": 0,
        "#pattern .normal": 18,
        "#features .dot": 4,
    }.items():
        expect(tab.locator(selector)).to_have_count(count)
    expect(tab.locator("#features .alarm")).to_have_count(1)
