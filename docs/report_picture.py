"""Remake report.png and fleet.png: `python docs/report_picture.py 1989.ehpcsv`.

It needs Chromium. With no file, it remakes only fleet.png, which shows the flights.
The file is the year 1989 of the Northern California Earthquake Data Center's NCSS catalog.
It also prints the alarm that the README quotes.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import Page, sync_playwright

from rfsstream.local import flights

FLAGS = ["--time", "time", "--features", "longitude,latitude", "--window", "1d"]
WIDTH = 1280


def open_report(tab: Page, folder: Path, *arguments: str) -> list[dict]:
    """Score a file, and show its report. Returns the alarms."""
    page, alarms = folder / "report.html", folder / "alarms.jsonl"
    command = [sys.executable, "-m", "rfsstream", "score", *arguments]
    command += ["--report", str(page), "--alarms", str(alarms)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    tab.goto(page.as_uri())
    return list(map(json.loads, alarms.read_text().splitlines()))


def save(tab: Page, name: str, down_to: str) -> None:
    box = tab.locator(down_to).bounding_box()
    clip = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + 7}
    tab.screenshot(path=Path(__file__).with_name(name), clip=clip)


def main(catalog: str | None = None) -> None:
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": WIDTH, "height": 1400}, offline=True)
        settings = flights.SETTINGS | {"time": "time_hour", "key": "origin"}
        flags = [f"--{name}={value}" for name, value in settings.items()]
        open_report(tab, Path(folder), flights.flights_path(), *flags)
        save(tab, "fleet.png", "#groups > :nth-child(2)")
        if catalog is None:
            return
        for alarm in open_report(tab, Path(folder), catalog, *FLAGS):
            if alarm["time"].startswith("1989-10-18"):
                print(alarm["summary"])
        tab.locator("#incidents button", has_text="18 Oct 1989").click()
        tab.click("#close")
        tab.mouse.move(0, 0)
        save(tab, "report.png", "#features-part")


if __name__ == "__main__":
    main(*sys.argv[1:])
