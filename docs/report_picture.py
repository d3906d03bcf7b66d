"""Remake report.png: `python docs/report_picture.py 1989.ehpcsv`. It needs Chromium.

The file is the year 1989 of the Northern California Earthquake Data Center's NCSS catalog.
It also prints the alarm that the README quotes.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

FLAGS = ["--time", "time", "--features", "longitude,latitude", "--window", "1d"]
WIDTH = 1280


def main(catalog: str) -> None:
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        page, alarms = Path(folder) / "report.html", Path(folder) / "alarms.jsonl"
        command = [sys.executable, "-m", "rfsstream", "score", catalog, *FLAGS]
        command += ["--report", str(page), "--alarms", str(alarms)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        for alarm in map(json.loads, alarms.read_text().splitlines()):
            if alarm["time"].startswith("1989-10-18"):
                print(alarm["summary"])
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": WIDTH, "height": 1400}, offline=True)
        tab.goto(page.as_uri())
        tab.locator("#incidents button", has_text="18 Oct 1989").click()
        tab.click("#close")
        tab.mouse.move(0, 0)
        card = tab.locator("#features-part").bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": card["y"] + card["height"] + 7}
        tab.screenshot(path=Path(__file__).with_name("report.png"), clip=clip)


if __name__ == "__main__":
    main(*sys.argv[1:])
