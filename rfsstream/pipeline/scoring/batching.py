"""Splitting a batch by detector: each row meets its key's state, and is refused or placed."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from rfsstream.detectors.contract import Kind
from rfsstream.errors import InputError
from rfsstream.pipeline.batch import DUPLICATE, FRESH, LATE, EventBatch, as_refusal
from rfsstream.pipeline.decoding.validation import check_key, check_shape, check_time
from rfsstream.pipeline.limits import EARLIEST_TIME
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.incidents import end_without_score
from rfsstream.pipeline.settings.rules import Policy, Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.model import NO_FINGERPRINT, DetectorBlock, KeyState


@dataclass(slots=True)
class SubBatch:
    """The rows of a batch that a detector can score at once: of one policy, kind and dimension."""

    policy: Policy
    kind: Kind
    dimension: int
    states: list[KeyState] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    key_index: list[int] = field(default_factory=list)  # rows[i] is of states[key_index[i]]

    def only(self, members: list[int]) -> "SubBatch":
        """With just these of its rows, which are counted from 0."""
        rows, key_index = [self.rows[i] for i in members], [self.key_index[i] for i in members]
        return replace(self, rows=rows, key_index=key_index)


class Placement(NamedTuple):
    """Where a key's next rows go."""

    state: KeyState
    sub_batch: SubBatch
    key_index: int


class Batcher:
    """Splits one batch. A refused row leaves its key as it was."""

    def __init__(self, rules: Rules, cache: StateCache, now: float, outcome: Outcome) -> None:
        self._rules, self._cache, self._now, self._outcome = rules, cache, now, outcome
        self._sub_batches: dict[tuple[Policy, Kind, int], SubBatch] = {}
        self.placements: dict[str, Placement] = {}

    def split(self, batch: EventBatch[Any]) -> list[SubBatch]:
        """Give each row an arrival status and a sub-batch, or a refusal."""
        placements, latest_allowed = self.placements, self._now + self._rules.max_ahead
        columns = batch.keys, batch.ids, batch.times, batch.kinds, batch.dimensions, batch.refusals
        for row, (key, identity, time, kind, dimension, refusal) in enumerate(
            zip(*columns, strict=True)
        ):
            if refusal is not None:
                continue
            placement = placements.get(key)
            try:
                if time is not None and not EARLIEST_TIME < time <= latest_allowed:
                    self._check_unusual_time(key, time)
                if (
                    placement is None
                    or placement.sub_batch.kind != kind
                    or (dimension and dimension != placement.sub_batch.dimension)
                ):
                    placement = self.place(key, kind, dimension)
            except InputError as error:
                batch.refusals[row] = as_refusal(error)
                continue
            state, sub_batch, key_index = placement
            arrival = state.arrival
            if identity == arrival.latest_id:
                status = DUPLICATE
            elif time is None or arrival.latest_time is None or time >= arrival.latest_time:
                status, arrival.latest_id = FRESH, identity
                if time is not None:
                    arrival.latest_time = time
            else:
                status = LATE
            batch.arrivals[row] = status
            sub_batch.rows.append(row)
            sub_batch.key_index.append(key_index)
        return self.sub_batches()

    def sub_batches(self) -> list[SubBatch]:
        """In the order to score them: a key's dimension-0 windows come first."""
        return sorted(self._sub_batches.values(), key=lambda sub_batch: sub_batch.dimension)

    def place(self, key: str, kind: Kind, dimension: int) -> Placement:
        """Put the key in the sub-batch for this shape, creating its state if it is new."""
        policy = self._rules.policy_for(key)
        check_key(key)
        found = self._cache.find(key)
        check_shape(policy, found, kind, dimension)
        state = found or KeyState()
        # A key with pending events restarts when they are resumed, so that they keep their order.
        if not state.pending:
            if state.detector.fingerprint not in (policy.fingerprint, NO_FINGERPRINT):
                self._restart(key, state, policy)
            state.detector.fingerprint = policy.fingerprint
        block = state.detector
        block.kind, block.dimension = kind, dimension or block.dimension
        self._cache.keep(key, state, is_new=found is None)
        shape = (policy, kind, block.dimension)
        if (sub_batch := self._sub_batches.get(shape)) is None:
            sub_batch = self._sub_batches[shape] = SubBatch(*shape)
        placement = self.placements[key] = Placement(state, sub_batch, len(sub_batch.states))
        sub_batch.states.append(state)
        return placement

    def _check_unusual_time(self, key: str, time: float) -> None:
        check_key(key)
        state, latest = self._cache.find(key), self._now
        if state and state.arrival.latest_time is not None:
            latest = max(latest, state.arrival.latest_time)
        if state and state.windowing:
            latest = max(latest, state.windowing.event_time)
        check_time(time, latest + self._rules.max_ahead, self._rules.frames)

    def _restart(self, key: str, state: KeyState, policy: Policy) -> None:
        self._outcome.alarms += end_without_score(
            key, state, policy, self._now, "the key's detector was changed"
        )
        state.detector, state.incident.streak = DetectorBlock(), 0
        self._outcome.restarted.append(key)
