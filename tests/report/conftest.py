import pytest
from playwright.sync_api import sync_playwright

from tests.support.tools import require_tool

QUIET_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    program = require_tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET_FLAGS)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report offline. Any error, or request for anything else, fails the test."""
    tab = browser.new_page(offline=True, timezone_id="America/Los_Angeles")
    faults, requests = [], []
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("request", lambda request: requests.append(request.url))
    path = tmp_path / "report.html"

    def open_report(report, width=1280):
        report.write(path)
        tab.set_viewport_size({"width": width, "height": 720})
        tab.goto(path.as_uri())
        return tab

    yield open_report
    assert "NaN" not in tab.inner_html("main")
    tab.close()
    assert (faults, requests) == ([], [path.as_uri()])
