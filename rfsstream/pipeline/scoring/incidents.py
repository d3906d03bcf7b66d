"""Grouping a key's alarms into incidents."""

from collections.abc import Sequence
from datetime import UTC, datetime
from hashlib import blake2b
from typing import Any

from msgspec.structs import astuple

from rfsstream.detectors.contract import CheckSpec
from rfsstream.pipeline.messages import SCHEMA, Alarm, Resolution, Score
from rfsstream.pipeline.settings.rules import Policy
from rfsstream.pipeline.state.model import KeyState
from rfsstream.pipeline.wording import duration, explain

SILENCE = "silence"


def follow(
    state: KeyState,
    policy: Policy,
    score: Score,
    cause: CheckSpec,
    rebaselined: bool,
    features: Sequence[str],
) -> list[Alarm]:
    """The messages that this score, of a fresh event, adds to its key's incident."""
    alarms = []
    if score.alarm:
        state.incident.streak += 1
        if state.incident.id or state.incident.streak >= policy.open_after:
            check = score.checks.get(cause.name)
            details = {"direction": check.direction, "feature": check.feature} if check else {}
            summary = explain(cause, policy.detector.checks, score, features)
            alarms.append(_raise(state, score, cause.name, summary, **details))
    elif state.incident.id is None:
        state.incident.streak = 0
    elif not rebaselined:
        state.incident.streak += 1
        if state.incident.streak >= policy.close_after:
            alarms.append(_resolve(state, score, "recovered", "back to normal"))
    if rebaselined and state.incident.id:
        summary = "the change has lasted, and is now taken as normal"
        alarms.append(_resolve(state, score, "rebaselined", summary))
    return alarms


def raise_silence(key: str, state: KeyState, policy: Policy, now: float) -> Alarm:
    summary = (
        f"no event for {duration(now - state.timers.last_seen)}, "
        f"expected one every {duration(policy.expect_every or 0)}"
    )
    return _raise(state, _stand_in(key, policy, now, SILENCE, alarm=True), SILENCE, summary)


def end_without_score(
    key: str, state: KeyState, policy: Policy, now: float, why: str
) -> list[Alarm]:
    """Close the key's incident, if it has one, because its state is being dropped."""
    if state.incident.id is None:
        return []
    return [_resolve(state, _stand_in(key, policy, now, "expired", alarm=False), "expired", why)]


def _stand_in(key: str, policy: Policy, now: float, what: str, alarm: bool) -> Score:
    time, identity = datetime.fromtimestamp(now, UTC), f"{key}@{what}:{now:.3f}"
    return Score(
        SCHEMA, identity, key, time, policy.detector.name, "scored", 0, None, None, alarm, {}
    )


def _raise(state: KeyState, score: Score, cause: str, summary: str, **details: Any) -> Alarm:
    opens = state.incident.id is None
    if state.incident.id is None:
        # The time tells incidents apart even where a producer uses its ids again.
        origin = f"{score.key}\0{score.id}\0{score.time}".encode(errors="replace")
        state.incident.id, state.incident.cause = blake2b(origin, digest_size=8).hexdigest(), cause
    state.incident.streak = 0
    return Alarm(
        *astuple(score),
        type="opened" if opens else "ongoing",
        incident=state.incident.id,
        cause=cause,
        summary=summary,
        **details,
    )


def _resolve(state: KeyState, score: Score, reason: Resolution, summary: str) -> Alarm:
    incident, cause = state.incident.id or "", state.incident.cause or ""
    state.incident.id, state.incident.cause, state.incident.streak = None, None, 0
    return Alarm(
        *astuple(score),
        type="resolved",
        incident=incident,
        cause=cause,
        summary=summary,
        reason=reason,
    )
