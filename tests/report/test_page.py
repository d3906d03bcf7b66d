"""The report in headless Chromium, and the bounds on what it keeps."""

import pytest
from playwright.sync_api import expect

from rfsstream.errors import RfsstreamError
from rfsstream.report import page
from rfsstream.report.summary import Allowance
from tests.support.reports import add_days, new_report, written_data
from tests.support.waiting import wait_until

# Whatever is drawn outside its card. A list that scrolls is cut off above and below.
SPILLED = """() => [...document.querySelectorAll("section *, nav *")].filter((element) => {
    const [box, card] = [element, element.closest("section, nav")]
        .map((each) => each.getBoundingClientRect());
    const scrolls = element.parentNode.closest("#keys, #incidents");
    return box.width && (box.left < card.left || box.right > card.right
        || (!scrolls && (box.top < card.top || box.bottom > card.bottom)));
}).map((element) => element.outerHTML.slice(0, 80))"""


def test_a_key_has_all_its_charts(show):
    report = new_report()
    add_days(report, "gate", 62, alarms={10, 11, 40})
    tab = show(report)
    expect(tab.locator("#span")).to_have_text("1 Jan 2026 to 3 Mar 2026 (Asia/Tokyo)")
    expect(tab.locator("#totals dd")).to_have_text(["62", "1", "2", "5%"])
    counts = {"#control .alarm": 3, "#control .limit": 1, "#counts .band": 1, "#pattern .odd": 10}
    for selector, count in (counts | {"#histogram .bar": 20}).items():
        expect(tab.locator(selector)).to_have_count(count)
    assert tab.locator("#pattern .normal").count() > 100
    limit = float(tab.get_attribute("#control .limit", "y1"))
    for style, above in (("alarm", True), ("dot", False)):
        heights = tab.eval_on_selector_all(
            f"#control .{style}", "d => d.map(e => e.cy.baseVal.value)"
        )
        assert {height < limit for height in heights} == {above}

    dates = ["10 Feb 2026", "11 Jan 2026 to 12 Jan 2026"]
    expect(tab.locator("#incidents strong")).to_have_text(dates)
    tab.get_by_text(dates[1]).click()
    expect(tab.locator("#pattern-note")).to_contain_text("12 Jan 2026 in red")


def test_hovering_describes_and_dragging_zooms(show):
    report = new_report()
    add_days(report, "gate", 62, alarms={10, 50})
    tab = show(report)
    box = tab.locator("#control .alarm").first.bounding_box()
    tab.mouse.move(box["x"] + box["width"] / 2, box["y"])
    expect(tab.locator("#tip")).to_contain_text(
        "11 Jan 2026\np = 1.0e-5, alarm\ncount 10, expected 5"
    )
    tab.mouse.down()
    tab.mouse.move(box["x"] + 200, box["y"])
    tab.mouse.up()
    expect(tab.locator("#control .alarm")).to_have_count(1)
    tab.click("#unzoom")
    expect(tab.locator("#control .alarm")).to_have_count(2)


def test_users_text_stays_text(show):
    names = ["<b>x</b>", "</script><!--<b>", "$data \u2028'\"&amp;"]
    report = new_report("<b>title</b> $script", ["<b>f</b>", "g"])
    for name in names:
        add_days(report, name, 8, alarms={5})
    tab = show(report)
    assert tab.locator("#keys strong").all_text_contents() == names
    expect(tab.locator("h1")).to_have_text("<b>title</b> $script")
    assert tab.locator("#groups .name").all_text_contents() == names
    expect(tab.locator("#heat")).to_contain_text("<b>x</b>")
    tab.hover("#heat", position={"x": 600, "y": 20})
    expect(tab.locator("#tip")).to_contain_text("<b>x</b>")
    tab.locator("#groups button").first.click()
    expect(tab.locator("#key")).to_have_text("<b>x</b>")
    expect(tab.locator("#incidents .summary")).to_have_text("<b>x</b> moved")
    expect(tab.locator("#pattern")).to_contain_text("<b>f</b>")
    expect(tab.locator("#features h4")).to_have_text(["<b>f</b>", "g"])
    expect(tab.locator("b")).to_have_count(0)


def test_a_thousand_keys_can_be_searched(show):
    report = new_report()
    for number in range(1000):
        add_days(report, f"gate-{number}", 8, alarms={5} if number == 700 else ())
    tab = show(report)
    expect(tab.locator("#keys strong").first).to_have_text("gate-700")
    expect(tab.locator("#heat-note")).to_contain_text("A row holds 9 keys")
    tab.click("#heat .weak, #heat .strong", force=True)
    expect(tab.locator("#key")).to_have_text("gate-700")
    tab.click("#back")
    expect(tab.locator("#keys button")).to_have_count(100)
    tab.click("#more")
    expect(tab.locator("#keys button")).to_have_count(200)
    tab.locator("#search").press_sequentially("E-999")
    expect(tab.locator("#heat .name")).to_have_text(["gate-999"])
    expect(tab.locator("#groups-note")).to_have_text("None for these keys.")
    tab.click("#keys button")
    expect(tab.locator("#key")).to_have_text("gate-999")
    expect(tab.locator("#incidents-note")).to_have_text("None for this key.")


def test_every_kind_of_window_is_drawn(show):
    report = new_report()
    add_days(report, "one feature", 8, {5}, shape=(10, 1), dated=False)
    add_days(report, "many features", 8, {5}, shape=(10, 5))
    add_days(report, "counts", 8, {5}, "counts", shape=3)
    add_days(report, "density", 8, {5}, "density", shape=5000)
    add_days(report, "no points", 8, {5}, shape=(0, 2))
    add_days(report, "young", 1)
    tab = show(report)
    for number, marks in enumerate([10, 10, 1, 1, 0, 0]):
        tab.locator("#keys button").nth(number).click()
        expect(tab.locator("#pattern .odd, #pattern .alarm-line")).to_have_count(marks)
    tab.locator("#keys button").nth(1).click()
    tab.select_option("#y-feature", "4")
    expect(tab.locator("#pattern")).to_contain_text("feature 5")


@pytest.mark.parametrize("width", [1280, 360])
def test_charts_fit_their_cards_beside_a_list_of_keys(show, width):
    report = new_report()
    for number in range(20):
        add_days(report, f"gate-{number}" + "W" * 200 * (number == 0), 8, alarms={5})
    tab = show(report, width)
    tab.click("#groups summary")
    expect(tab.locator("#groups button")).to_have_count(20)
    assert tab.evaluate(SPILLED) == []
    assert tab.evaluate("() => document.documentElement.scrollWidth") == width
    tab.locator("#groups button").first.click()
    assert tab.evaluate(SPILLED) == []
    # Drawn at the card's width, and not only scaled down to it.
    fits = """() => [...document.querySelectorAll("#detail .chart")].every(
        (chart) => chart.firstChild.getAttribute("width") == chart.clientWidth
    )"""
    assert tab.evaluate(fits)
    assert tab.locator("#detail .chart").count() == 6
    assert tab.evaluate("() => document.documentElement.scrollWidth") == width
    tab.set_viewport_size({"width": 1000, "height": 720})
    wait_until(lambda: tab.evaluate(fits))


def test_an_empty_report_says_so(show):
    expect(show(new_report()).locator("#span")).to_contain_text("no windows")


def test_a_long_stream_is_thinned_but_its_alarms_and_totals_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(
        page, "ALLOWANCES", (Allowance(1, 400, 9, 4, 100), Allowance(2, 50, 3, 1, 20))
    )
    report = new_report()
    alarms = set(range(100, 2000, 100))
    for key in "abc":
        add_days(report, key, 2002, alarms, shape=(200, 2))
    data = written_data(report, tmp_path)
    assert data["totals"] == {
        "windows": 6006,
        "scored": 6000,
        "alarms": 57,
        "incidents": 57,
        "uncharted": 2002,
    }
    assert [key["key"] for key in data["keys"]] == ["a", "b"]
    for key in data["keys"]:
        assert len(key["marks"]) <= 50
        assert sum(p_value < 0.01 for _, p_value, *_ in key["marks"]) == len(alarms)
        assert len(key["features"]["times"]) <= 50
        assert sum(mean > 5 for mean in key["features"]["series"][0]["values"][0]) == len(alarms)
        assert key["histogram"] == [100] * 20
        assert key["incident_count"] == 19
        assert len(key["incidents"]) <= 4
        assert min(incident["p_value"] for incident in key["incidents"]) == 1e-4 / 1900
        assert 0 < sum(len(picture["rows"]) for picture in key["normal"]) <= 5 * 14


def test_an_unwritable_path_is_a_clear_error(tmp_path):
    with pytest.raises(RfsstreamError, match="cannot write the report"):
        new_report().write(tmp_path / "absent" / "report.html")
