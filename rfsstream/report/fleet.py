"""The incidents of all keys in one list, with those that begin together grouped."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rfsstream.pipeline.messages import Alarm
from rfsstream.report.summary import Incident

MOST_INCIDENTS = 10_000
_MOST_WINDOWS_IN_A_GROUP = 3


class Entry(NamedTuple):
    key: str
    clock: str
    incident: Incident


class Pace(NamedTuple):
    """Of the keys whose times count the same thing."""

    step: float  # from one window to the next
    chance: float  # the false alarms to expect in one window, over all the keys


class FleetIncidents:
    """It keeps the least probable, of keys that are charted or not, without their patterns."""

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}

    def add(self, alarm: Alarm, time: float, clock: str) -> None:
        # One that was dropped while it was mild is listed from where it goes on.
        if alarm.type != "resolved" and alarm.incident not in self._entries:
            if len(self._entries) >= 2 * MOST_INCIDENTS:
                self._entries = self._least_probable()
            self._entries[alarm.incident] = Entry(
                alarm.key, clock, Incident(alarm.incident, time, time)
            )
        if entry := self._entries.get(alarm.incident):
            entry.incident.follow(alarm, time)

    def for_page(self, paces: Mapping[str, Pace]) -> list[dict[str, Any]]:
        entries = self._least_probable().values()
        return [
            {"clock": clock, "incidents": list(map(_for_page, group))}
            for clock in sorted({entry.clock for entry in entries})
            for group in together(
                (entry for entry in entries if entry.clock == clock), paces.get(clock, Pace(0, 0))
            )
        ]

    def _least_probable(self) -> dict[str, Entry]:
        ranked = sorted(self._entries.items(), key=lambda item: item[1].incident.rank)
        return dict(ranked[:MOST_INCIDENTS])


def together(entries: Iterable[Entry], pace: Pace) -> list[list[Entry]]:
    """Incidents that begin in the same window form a group.

    A fault may reach some keys a window later than others. But in a large fleet every window has
    false alarms, so neighbouring windows are joined only if each has more than chance would give.
    """
    by_window: list[list[Entry]] = []
    for entry in sorted(entries, key=lambda entry: entry.incident.start):
        # Less than a whole step, since months and days differ in length.
        if by_window and entry.incident.start - _start(by_window[-1]) <= 0.85 * pace.step:
            by_window[-1].append(entry)
        else:
            by_window.append([entry])
    by_chance = pace.chance + 3 * math.sqrt(pace.chance)
    runs: list[list[list[Entry]]] = []
    for window in by_window:
        run = runs[-1] if runs else []
        if (
            0 < len(run) < _MOST_WINDOWS_IN_A_GROUP
            and _start(window) - _start(run[-1]) < 1.5 * pace.step
            and min(len(window), len(run[-1])) > by_chance
            and {entry.key for entry in window} - {entry.key for each in run for entry in each}
        ):
            run.append(window)
        else:
            runs.append([window])
    return [[entry for window in run for entry in window] for run in runs]


def _start(entries: list[Entry]) -> float:
    return entries[0].incident.start


def _for_page(entry: Entry) -> list[Any]:
    """In the order of `INCIDENT_FIELDS` in state.js."""
    it = entry.incident
    p_value = it.p_value and float(f"{it.p_value:.4g}")
    times = [it.start, it.end, it.time, it.windows]
    return [entry.key, it.id, *times, p_value, it.cause, it.feature, it.summary, it.outcome]
