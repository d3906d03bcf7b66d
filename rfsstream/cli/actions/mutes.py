"""The work of `rfsstream mutes`."""

import asyncio
import sys
import time
from datetime import UTC, datetime, tzinfo
from typing import Any

from rfsstream.admin.mutes import list_mutes
from rfsstream.cli.rows import print_json_lines, print_table, wants_table
from rfsstream.config import Config
from rfsstream.pipeline.settings.mutes import Mute, Schedule, parse_mute
from rfsstream.pipeline.timegrid import TimeGrid, parse_zone

_HEADINGS = ("key", "from", "until", "holidays", "status", "source")


def print_mutes(config: Config, as_json: bool) -> None:
    zone, now = parse_zone(config.timezone), time.time()
    grid = None if config.window is None else TimeGrid(config.window, zone)
    configured = [(parse_mute(rule, zone, grid), rule.holidays) for rule in config.mutes]
    stored, frames = asyncio.run(list_mutes(config))
    rows = [_row(mute, None, "command", now, frames) for mute in stored]
    rows += [_row(mute, holidays, "config", now, frames) for mute, holidays in configured]
    if not wants_table(as_json):
        print_json_lines(rows)
    elif rows:
        print_table(_HEADINGS, ([_cell(row[name], zone) for name in _HEADINGS] for row in rows))
    if not rows:
        print("there are no mutes", file=sys.stderr)


def _row(
    mute: Schedule, holidays: str | None, source: str, now: float, frames: bool
) -> dict[str, Any]:
    times: list[Any] = [None, None]
    status = "planned" if mute.end_of(now, now) is None else "active"
    if isinstance(mute, Mute):
        times = [t if frames else datetime.fromtimestamp(t, UTC) for t in (mute.start, mute.until)]
        status = "ended" if mute.until <= now else status
    values = (mute.match, *times, holidays, None if frames else status, source)
    return dict(zip(_HEADINGS, values, strict=True))


def _cell(value: object, zone: tzinfo) -> str:
    if isinstance(value, datetime):
        return value.astimezone(zone).isoformat(" ", "seconds")
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)
