"""Reports of made-up scores."""

import json
import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import Alarm, Check, Score
from rfsstream.report import Report

MIDNIGHT_IN_TOKYO = datetime(2026, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo")).timestamp()


def new_report(title="January", features=("width", "height"), periods=None):
    return Report(title, ZoneInfo("Asia/Tokyo"), lambda key: 0.01, features, periods)


def add_days(report, key, days, alarms=(), kind="points", shape=(10, 2), dated=True, **flags):
    """Two days of warm-up, then p-values spread evenly, except on the days in `alarms`.

    `muted` and `partial` give the days that are so.
    """
    values = np.random.default_rng(1).uniform(size=shape)
    events, scores, messages = [], [], []
    for day in range(days):
        time = MIDNIGHT_IN_TOKYO + day * 86400 if dated else None
        p_value = None if day < 2 else 1e-4 / day if day in alarms else (day % 20 + 0.5) / 20
        alarm = day in alarms
        checks = {} if day < 2 else {"count": Check(0.5, 10, 10.0, 5, 17)}
        status = "warming_up" if day < 2 else "scored"
        stamp = time and datetime.fromtimestamp(time, UTC)
        score = Score(1, str(day), key, stamp, "test", status, 10, 1.0, p_value, alarm, checks)
        for flag in (flag for flag, flagged in flags.items() if day in flagged):
            score = msgspec.structs.replace(score, p_value=None, checks={}, **{flag: True})
        events.append(Event.of(key, str(day), time, kind, values + 5 * alarm))
        scores.append(score)
        if alarm or day - 1 in alarms:
            step = "ongoing" if alarm and day - 1 in alarms else "opened" if alarm else "resolved"
            incident = f"{key}@{day}" if step == "opened" else messages[-1].incident
            fields = {"type": step, "incident": incident, "cause": "location"}
            fields |= {"summary": f"{key} moved", "reason": None if alarm else "recovered"}
            messages.append(Alarm(**msgspec.structs.asdict(score), **fields))
    report.add(events, scores, messages)


def written_data(report, folder):
    report.write(folder / "report.html")
    html = (folder / "report.html").read_text("utf-8")
    return json.loads(re.search(r'application/json">(.*?)</script>', html)[1])


def add_windows(report, key, windows, region=None, missing=()):
    """One frame for each array of points. With a region, the last alarms there."""
    for frame, points in enumerate(windows):
        is_last = frame == len(windows) - 1
        alarm = bool(region) and is_last
        checks = {"local": Check(1e-9, 21, 3.2, region=region)} if alarm else {}
        p_value = 1e-9 if alarm else 0.5
        score = Score(1, str(frame), key, frame, "test", "scored", 1, 1.0, p_value, alarm, checks)
        fields = {"type": "opened", "incident": key, "cause": "local", "summary": "there"}
        event = Event.of(key, str(frame), frame, "points", points)
        event.missing = missing if is_last else ()
        report.add([event], [score], [Alarm(**msgspec.structs.asdict(score), **fields)] * alarm)
