"""Sorting events into cohorts that a detector can judge at once, or refusing them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rfsstream.detectors.contract import Batch, Kind
from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.validation import check_key, check_shape, check_time, find_faults
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.limits import EARLIEST_TIME
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.incidents import end_without_score
from rfsstream.pipeline.settings.rules import Policy, Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.model import DetectorBlock, KeyState

# How an event stands to its key's past. Only fresh ones are learned from.
FRESH, LATE, DUPLICATE = range(3)

# An admitted event, its position in the input, its key's place in `Cohort.states`, its standing.
Row = tuple[Event, int, int, int]


@dataclass(slots=True)
class Cohort:
    """Admitted events of one policy, kind and dimension."""

    policy: Policy
    kind: Kind
    dimension: int
    states: list[KeyState] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    def batch(self, rules: Rules) -> Batch:
        events, _, slots, standings = zip(*self.rows, strict=True)
        values = [event.values for event in events]
        offsets = np.cumsum([0, *map(len, values)], dtype=np.int64) // (8 * self.dimension or 1)
        local_time, exposure = rules.local_times([event.time for event in events])
        return Batch(
            kind=self.kind,
            values=np.frombuffer(b"".join(values)).reshape(offsets[-1], self.dimension),
            offsets=offsets,
            key_index=np.array(slots, dtype=np.int64),
            learn=np.array(standings) == FRESH,
            local_time=local_time,
            exposure=exposure,
        )


class Admission:
    """One batch's way in. A refused event leaves its key as it was."""

    def __init__(self, rules: Rules, cache: StateCache, now: float, outcome: Outcome) -> None:
        self._rules, self._cache, self._now, self._outcome = rules, cache, now, outcome
        self._cohorts: dict[tuple[Policy, Kind, int], Cohort] = {}
        self.seats: dict[str, tuple[KeyState, Cohort, int]] = {}

    def admit(self, events: Sequence[Event]) -> list[Cohort]:
        """The cohorts, in the order to judge them: a key's dimension-0 windows come first."""
        refusals, seats = find_faults(events), self.seats
        latest_allowed = self._now + self._rules.max_ahead
        for index, event in enumerate(events):
            if index in refusals:
                continue
            time, seat = event.time, seats.get(event.key)
            try:
                if time is not None and not EARLIEST_TIME < time <= latest_allowed:
                    self._check_unusual_time(event.key, time)
                if (
                    seat is None
                    or seat[1].kind != event.kind
                    or (event.dimension and event.dimension != seat[1].dimension)
                ):
                    seat = self.seat(event.key, event.kind, event.dimension)
            except InputError as error:
                refusals[index] = error
                continue
            state, cohort, slot = seat
            if event.id == state.arrival.latest_id:
                standing = DUPLICATE
            elif (
                time is not None
                and state.arrival.latest_time is not None
                and time < state.arrival.latest_time
            ):
                standing = LATE
            else:
                standing, state.arrival.latest_id = FRESH, event.id
                if time is not None:
                    state.arrival.latest_time = time
            cohort.rows.append((event, index, slot, standing))
        self._outcome.refusals += [(i, events[i], refusals[i]) for i in sorted(refusals)]
        return self.cohorts()

    def cohorts(self) -> list[Cohort]:
        return sorted(self._cohorts.values(), key=lambda cohort: cohort.dimension)

    def seat(self, key: str, kind: Kind, dimension: int) -> tuple[KeyState, Cohort, int]:
        """Give the key a place in the cohort for this shape, creating its state if it is new."""
        policy = self._rules.policy_for(key)
        check_key(key)
        found = self._cache.find(key)
        check_shape(policy, found, kind, dimension)
        state = found or KeyState(DetectorBlock(policy.fingerprint))
        # A key with parked events restarts when they are resumed, so that they keep their turn.
        if not state.detector.suits(policy.fingerprint) and not state.pending:
            self._restart(key, state, policy)
        state.detector.fingerprint = state.detector.fingerprint or policy.fingerprint
        state.detector.kind, state.detector.dimension = kind, dimension or state.detector.dimension
        self._cache.keep(key, state, is_new=found is None)
        shape = (policy, kind, state.detector.dimension)
        cohort = self._cohorts.get(shape) or self._cohorts.setdefault(shape, Cohort(*shape))
        seat = self.seats[key] = (state, cohort, len(cohort.states))
        cohort.states.append(state)
        return seat

    def _check_unusual_time(self, key: str, time: float) -> None:
        check_key(key)
        state = self._cache.find(key)
        latest = (
            state.arrival.latest_time
            if state and state.arrival.latest_time is not None
            else self._now
        )
        if state and state.windowing:
            latest = max(latest, state.windowing.event_time)
        check_time(time, max(latest, self._now) + self._rules.max_ahead, self._rules.frames)

    def _restart(self, key: str, state: KeyState, policy: Policy) -> None:
        self._outcome.alarms += end_without_score(
            key, state, policy, self._now, "the key's detector was changed"
        )
        (
            state.detector.fingerprint,
            state.detector.learned,
            state.detector.dimension,
            state.incident.streak,
        ) = (
            policy.fingerprint,
            b"",
            0,
            0,
        )
        self._outcome.restarted.append(key)
