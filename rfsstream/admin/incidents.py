"""Incidents: the changelog says which are open, and the alarm topic what is known of each."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from msgspec import Struct

from rfsstream.admin.alarm_history import read_history
from rfsstream.config import Config
from rfsstream.errors import StateError
from rfsstream.kafka.batches import Record
from rfsstream.kafka.client import connect
from rfsstream.pipeline.messages import Alarm, Time
from rfsstream.pipeline.state.entries import KEY, decode_value
from rfsstream.pipeline.state.model import KeyState
from rfsstream.worker.changelog import Changelog, Entries, key_in
from rfsstream.worker.copied import COPY, CopyRecord, check_whole


class Incident(Struct, gc=False):
    """Whatever comes from its alarms is None once Kafka has deleted them."""

    key: str
    incident: str
    cause: str
    status: Literal["open", "resolved"] = "open"
    p_value: float | None = None  # the lowest
    alarms: int = 0
    opened: Time = None
    latest: Time = None  # of its last alarm
    summary: str | None = None  # of the alarm with the lowest p-value
    resolved: Time = None
    reason: str | None = None

    def add(self, alarm: Alarm) -> None:
        if alarm.type == "resolved":
            self.status, self.cause = "resolved", alarm.cause
            self.resolved, self.reason = alarm.time, alarm.reason
            return
        self.alarms, self.latest = self.alarms + 1, alarm.time
        if alarm.type == "opened":
            self.opened = alarm.time
        if self.p_value is None or (alarm.p_value is not None and alarm.p_value < self.p_value):
            self.p_value, self.summary = alarm.p_value, alarm.summary


@dataclass(repr=False)  # asyncio.run would format the whole of it
class IncidentListing:
    incidents: list[Incident] = field(default_factory=list)  # open first, then the strongest first
    unreadable: list[StateError] = field(default_factory=list)


async def list_incidents(
    config: Config, matches: Callable[[str], object], since: float | None
) -> IncidentListing:
    """With `since`, also those resolved from then on: in event time, if their events have one."""
    listing, copy = IncidentListing(), None
    listed: dict[tuple[str, str], Incident] = {}
    others: dict[tuple[str, str], Incident] = {}  # not open in the end, and not yet resolved

    def is_wanted_entry(name: bytes) -> object:
        return matches(key_in(name)) if name.startswith(KEY) else name == COPY

    def is_wanted_alarm(record: Record) -> object:
        if since is None:
            return record.key in open_keys
        return matches((record.key or b"").decode(errors="replace"))

    async with connect(config) as client:
        changelog = await Changelog.open(client, config)
        for number in range(changelog.partitions):
            for result in (await changelog.summaries(number, is_wanted_entry, _summarise)).values():
                if isinstance(result, Incident):
                    listed[result.key, result.incident] = result
                elif isinstance(result, CopyRecord):
                    check_whole(copy := result)
                else:
                    listing.unreadable.append(result)
        if not (open_keys := {key.encode() for key, _ in listed}) and since is None:
            return listing
        async for alarm, written in read_history(client, config, copy, is_wanted_alarm):
            identity = alarm.key, alarm.incident
            if not (incident := listed.get(identity) or others.get(identity)):
                incident = others[identity] = Incident(*identity, alarm.cause)
            incident.add(alarm)
            if alarm.type == "resolved":
                others.pop(identity, None)
                time = alarm.time.timestamp() if isinstance(alarm.time, datetime) else written
                if since is not None and time >= since:
                    listed[identity] = incident
                else:
                    listed.pop(identity, None)
    listing.incidents = sorted(listed.values(), key=_rank)
    return listing


def _summarise(entries: Entries) -> Iterator[Incident | CopyRecord | StateError | None]:
    for name, value in entries.items():
        try:
            if name == COPY:
                yield decode_value(name, value, CopyRecord)
            else:
                block = decode_value(name, value, KeyState).incident
                yield Incident(key_in(name), block.id, block.cause or "") if block.id else None
        except StateError as error:  # not raised: a later record may replace the entry
            yield StateError(str(error))


def _rank(incident: Incident) -> tuple[bool, float, int, str]:
    p_value = math.inf if incident.p_value is None else incident.p_value
    return incident.status != "open", p_value, -incident.alarms, incident.key
