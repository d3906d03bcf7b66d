"""Incidents, forwarded to Alertmanager as alerts that fire and resolve.

The forwarder stores nothing. It learns which incidents are open by replaying the alarm topic, and
sends nothing until the replay is over, so that incidents which ended long ago page nobody.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import aiohttp
from yarl import URL

from rfsstream.errors import SettingsError
from rfsstream.pipeline.messages import Alarm, Region, encode

TICK_SECONDS = 1.0
RESEND_SECONDS = 30.0
# Alertmanager resolves an alert that is not sent again within this time.
LIFETIME = timedelta(minutes=5)
# Alertmanager notifies nobody of an alert that ends before its group's next turn. So each fires for
# at least this long, which is more than the shipped group_wait and group_interval.
SHORTEST = timedelta(seconds=20)
ALERTS_PER_REQUEST = 500

log = logging.getLogger(__name__)


async def forward(
    alarms: AsyncIterator[Alarm], caught_up: asyncio.Event, url: str, name: str
) -> None:
    """Keep Alertmanager in step with `alarms`, which begin at the start of the topic.

    `caught_up` is set when the replay is over. `name` becomes each alert's `pipeline` label.
    While Alertmanager is away, changes wait for it.
    """
    endpoint = _endpoint(url)
    incidents = _Incidents(caught_up)
    reading = asyncio.create_task(incidents.follow(alarms))
    try:
        while not (caught_up.is_set() or reading.done()):
            await asyncio.wait([reading], timeout=TICK_SECONDS)
        if reading.done():
            await reading  # a replay that failed half-way must page nobody
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10)) as session:
            sender = _Sender(session, endpoint, name)
            while not reading.done():
                await sender.deliver(incidents)
                await asyncio.wait([reading], timeout=TICK_SECONDS)
            await reading
            await sender.deliver(incidents, is_last=True)
    finally:
        reading.cancel()
        await asyncio.wait([reading])


def _endpoint(url: str) -> URL:
    # The URL may hold a password, so the message does not repeat it.
    refusal = SettingsError("--alertmanager must be a URL such as http://127.0.0.1:9093")
    try:
        base = URL(url)
    except ValueError:
        raise refusal from None
    if base.scheme not in ("http", "https") or not base.host:
        raise refusal
    return base.with_path(base.path.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts")


@dataclass
class _Incident:
    # The times are the forwarder's own: events may be from any year, or be counted in frames.
    started: datetime
    latest: Alarm
    ended: datetime | None = None
    ending: Alarm | None = None
    announced: datetime | None = None
    region: Region | None = None  # the latest: not every alarm of an incident has one


class _Incidents:
    """The incidents that are open, or whose end Alertmanager has yet to hear of."""

    def __init__(self, caught_up: asyncio.Event) -> None:
        self.known: dict[tuple[str, str], _Incident] = {}
        self._caught_up = caught_up

    async def follow(self, alarms: AsyncIterator[Alarm]) -> None:
        async for alarm in alarms:
            identity = alarm.key, alarm.incident
            incident = self.known.get(identity)
            if alarm.type != "resolved":
                if incident is None or incident.ended:
                    incident = self.known[identity] = _Incident(datetime.now(UTC), alarm)
                incident.latest = alarm
                for check in alarm.checks.values():
                    incident.region = check.region or incident.region
            elif not self._caught_up.is_set():
                self.known.pop(identity, None)
            elif incident is not None:
                incident.ended, incident.ending = datetime.now(UTC), alarm

    def forget_ended(self, before: datetime) -> None:
        self.known = {
            identity: incident
            for identity, incident in self.known.items()
            if incident.ended is None or incident.ended >= before
        }


class _Sender:
    def __init__(self, session: aiohttp.ClientSession, endpoint: URL, name: str) -> None:
        self._session = session
        self._endpoint = endpoint
        self._name = name
        self._resend_at = 0.0
        self._failing = False

    async def deliver(self, incidents: _Incidents, is_last: bool = False) -> None:
        """Send what is due. Whatever fails stays due."""
        now = datetime.now(UTC)
        # By now these have lapsed in Alertmanager. This bounds memory while it is away.
        incidents.forget_ended(before=now - LIFETIME)
        # After a failure Alertmanager may have restarted, and it does not store alerts.
        resend = self._failing or time.monotonic() >= self._resend_at
        known = incidents.known.values()
        firing = [each for each in known if not each.announced or (resend and not each.ended)]
        ends = {
            identity: max(each.ended, (each.announced or now) + SHORTEST)
            for identity, each in incidents.known.items()
            if each.ended
        }
        over = {key: incidents.known[key] for key, end in ends.items() if is_last or end <= now}
        resolved = [self._alert(e, e.ending or e.latest, ends[k]) for k, e in over.items()]
        try:
            await self._post([self._alert(e, e.latest, now + LIFETIME) for e in firing])
            await self._post(resolved)
        except (aiohttp.ClientError, TimeoutError) as error:
            self._report_failure(error)
            return
        for incident in firing:
            incident.announced = incident.announced or now
        for identity, incident in over.items():
            if incidents.known.get(identity) is incident:  # it may have opened again meanwhile
                del incidents.known[identity]
        if resend:
            self._resend_at = time.monotonic() + RESEND_SECONDS

    def _alert(self, incident: _Incident, alarm: Alarm, end: datetime) -> dict[str, Any]:
        # Labels identify an alert, so whatever can change within an incident is an annotation.
        fields = "summary", "detector", "cause", "direction", "feature", "p_value", "time", "reason"
        values = {field: getattr(alarm, field) for field in fields}
        values["region"] = incident.region and encode(incident.region).decode()
        return {
            "labels": {
                "alertname": "RfsstreamIncident",
                "pipeline": self._name,
                "key": alarm.key,
                "incident": alarm.incident,
            },
            "annotations": {name: str(text) for name, text in values.items() if text is not None},
            "startsAt": incident.started,
            "endsAt": end,
        }

    async def _post(self, alerts: list[dict[str, Any]]) -> None:
        for first in range(0, len(alerts), ALERTS_PER_REQUEST):
            async with self._session.post(
                self._endpoint,
                data=encode(alerts[first : first + ALERTS_PER_REQUEST]),
                headers={"Content-Type": "application/json"},
                # A redirect would turn the POST into a GET, which succeeds and delivers nothing.
                allow_redirects=False,
            ) as response:
                if response.status >= 300:
                    raise aiohttp.ClientError(f"HTTP {response.status} {response.reason}")
            if self._failing:
                self._failing = False
                log.warning("Alertmanager is taking alerts again")

    def _report_failure(self, error: Exception) -> None:
        if not self._failing:
            self._failing = True
            log.warning(
                "Cannot send alerts to %s (%s). Trying again until it answers.",
                self._endpoint.with_user(None),
                str(error) or "no answer",
            )
