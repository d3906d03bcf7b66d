"""The pipeline that `score`, `Monitor` and the worker all drive. Its callers bring the clock."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any

from rfsstream.pipeline.batch import FRESH, EventBatch
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.decoding.validation import validate
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.batching import Batcher, Placement
from rfsstream.pipeline.scoring.incidents import SILENCE, end_without_score, raise_silence
from rfsstream.pipeline.scoring.mutes import Mutes
from rfsstream.pipeline.scoring.pending import PendingEvents, split_queue
from rfsstream.pipeline.scoring.scorer import Scorer
from rfsstream.pipeline.settings.rules import Policy, Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.model import ArrivalBlock, KeyState
from rfsstream.pipeline.windows.timers import Timers
from rfsstream.pipeline.windows.windowing import WINDOWS_PER_STEP, Windower
from rfsstream.pipeline.wording import duration

_SILENCE_FACTOR = 1.5  # an event may be half an interval overdue
_RESET = "the key was reset"


class Pipeline:
    """Turns events, single points and the passing of time into scores, alarms and changed state.

    With `fit_apart`, a key that is due a fit is put in `waiting`, and its events stay pending. The
    caller runs its `fit_job` elsewhere and then calls `resume`; the key's results are the same.

    With `for_worker`, results come ready to be written: routine scores are JSON, in an outcome's
    `encoded` and not in its `scores`, and a detector's state may be stored as a patch.
    """

    def __init__(
        self,
        rules: Rules,
        cache: StateCache | None = None,
        fit_apart: bool = False,
        for_worker: bool = False,
    ) -> None:
        self.rules, self.cache = rules, cache or StateCache()
        self._pending, self._for_worker = PendingEvents(self.cache), for_worker
        self._fit_apart, self.mutes = fit_apart, Mutes(rules, self.cache)
        self._windower = Windower(rules, self.cache)
        timing = [(p.expect_every, p.expire_after) for p in rules.policies if p.timed]
        globs = [rule.match for rule in rules.settings.keys]
        muting = (rules.settings.mutes, rules.settings.timezone) if rules.mutes else ()
        self._timers = Timers(self.cache, repr((timing, globs, *muting)) if timing else "")

    @property
    def waiting(self) -> dict[str, int]:
        """The keys that wait for a fit, each with how many events this pipeline has held back."""
        return self._pending.waiting

    def observe(self, batch: EventBatch[Any], now: float) -> Outcome:
        """Score whole events and learn from them. Bad ones get a refusal in the batch."""
        outcome = Outcome()
        placements, fresh = self._score(batch, now, outcome), None
        for key, (state, sub_batch, _) in placements.items():
            state.timers.last_seen = now
            if state.timers.silent:  # an old event ends no silence
                fresh = _keys_with_fresh_events(batch) if fresh is None else fresh
                state.timers.silent = key not in fresh
            if sub_batch.policy.timed:
                self._set_timer(key, state)
        return outcome

    def add_points(
        self, points: Sequence[Point], now: float, sources: Sequence[int] = ()
    ) -> tuple[int, Outcome]:
        """Put points in their windows, and score the windows that they close.

        Points that were forwarded have `sources`: the partition that each was first written to.
        Bad points get a refusal. Returns how many were taken: the rest are to be offered again.
        """
        closed: list[Event] = []
        outcome = Outcome()
        self._prefetch(map(attrgetter("key"), points))
        taken, heard = self._windower.add_all(points, sources, now, closed, outcome)
        self._score_stored(EventBatch.of(closed), now, outcome)
        for key, state in heard.items():
            state.timers.last_seen, state.timers.silent = now, False
            self._set_timer(key, state)
        return taken, outcome

    def tick(self, until: float) -> Outcome:
        """Act on silence: close windows, raise alarms and expire keys.

        `until` is the caller's watermark: every record sent before that wall-clock time has been
        taken. Call it first in a checkpoint. Work is bounded, and what is left stays due.
        """
        closed: list[Event] = []
        visited: dict[str, KeyState] = {}
        outcome, self._windower.clock.watermark = Outcome(), until
        for key in [*self._timers.sweep(), *self._timers.ringing(until)]:
            if (state := self.cache.find(key)) is None:
                continue
            self.cache.keep(key, state)
            # With no timers block, a key's idleness counts from here.
            state.timers.last_seen = state.timers.last_seen or until
            if len(closed) < WINDOWS_PER_STEP:
                self._timers.clear(key, state)
                expiry = self._expiry(key, state, self.rules.policy_for(key))
                closed += self._windower.close_due(key, state, min(until, expiry), outcome)
                if expiry <= until:
                    closed += self._windower.close_all(key, state)
            visited[key] = state
        self._score_stored(EventBatch.of(closed), until, outcome)
        for key, state in visited.items():
            self._act_on_idleness(key, state, until, outcome)
        return outcome

    def next_due(self) -> float:
        """The watermark at which `tick` next has work, as of the last checkpoint."""
        return self._timers.next_due()

    def teach(self, batch: EventBatch[Event], now: float) -> Outcome:
        """Learn from events whose arrival status is `HISTORY`. They get no score, and no alarm."""
        outcome = Outcome()
        for key, (state, _, _) in self._score(batch, now, outcome).items():
            if not state.timers.last_seen:  # a key that has never been live cannot fall silent
                state.timers.last_seen, state.timers.silent = now, True
            self._set_timer(key, state)
        outcome.refused += batch.refused()
        return outcome

    def reset(self, key: str, now: float, outcome: Outcome) -> bool:
        """Forget a key that waits for no fit, and resolve its incident. False if it is unknown."""
        if (state := self.cache.find(key)) is None:
            return False
        self._windower.cut_short(key, state, _RESET, outcome)
        self._forget(key, state, now, _RESET, outcome)
        return True

    def reschedule(self, key: str) -> None:
        """Bring the key's timer forward, if a mute no longer holds it back."""
        if (state := self.cache.find(key)) is not None:
            due = state.timers.due
            self._set_timer(key, state)
            if state.timers.due != due:
                self.cache.keep(key, state)

    def fit_job(self, key: str) -> Callable[[], bytes]:
        """The slow work that a waiting key needs. It touches no state, so any thread can run it."""
        state, policy = self.cache.find(key), self.rules.policy_for(key)
        if state is None or state.detector.fingerprint != policy.fingerprint:
            return bytes
        return partial(policy.detector.train, state.detector.learned)

    def resume(self, key: str, learned: bytes, now: float) -> Outcome:
        """Take the result of a key's `fit_job`, and score its pending events."""
        del self.waiting[key]
        state, policy = self.cache.find(key), self.rules.policy_for(key)
        if state is None:
            return Outcome()
        self.cache.keep(key, state)
        queue, outcome = self._pending.pop(key, state), Outcome()
        if state.detector.fingerprint != policy.fingerprint:
            state.arrival = ArrivalBlock()  # the queue arrives anew, at the new detector
            self._score_stored(queue, now, outcome)
        else:
            state.detector.learned = learned
            scorer = Scorer(self.rules, queue, outcome, self._for_worker)
            for sub_batch in split_queue(queue, policy, state):
                scorer.score_all(sub_batch)
            scorer.finish()
        self._set_timer(key, state)
        return outcome

    def _score(self, batch: EventBatch[Any], now: float, outcome: Outcome) -> dict[str, Placement]:
        placements: dict[str, Placement] = {}
        pending, done = self._pending, 0
        validate(batch)
        self.mutes.mark(batch)
        self._prefetch(batch.keys)
        while done < len(batch):
            batcher = Batcher(self.rules, self.cache, now, outcome)
            scorer = Scorer(self.rules, batch, outcome, self._for_worker)
            done = batcher.split(batch, done)
            for sub_batch in batcher.sub_batches():
                if self._fit_apart:
                    pending.add(batch, scorer.score(pending.divert(batch, sub_batch)))
                else:
                    scorer.score_all(sub_batch)
            scorer.finish()
            placements |= batcher.placements
        return placements

    def _prefetch(self, keys: Iterable[str]) -> None:
        if self._for_worker:
            with suppress(UnicodeEncodeError):  # such a key is refused later
                self.cache.prefetch(set(keys))

    def _score_stored(self, batch: EventBatch[Event], now: float, outcome: Outcome) -> None:
        """Score events that come from state. The caller has no row for them to be refused in."""
        if batch:
            self._score(batch, now, outcome)
            outcome.refused += batch.refused()

    def _act_on_idleness(self, key: str, state: KeyState, until: float, outcome: Outcome) -> None:
        policy = self.rules.policy_for(key)
        if self._expiry(key, state, policy) <= until and state.windowing is None:
            why = (
                f"the key was idle for {duration(until - state.timers.last_seen)}, and is forgotten"
            )
            self._forget(key, state, until, why, outcome)
            return
        if self._silence(key, state, policy) <= until:
            state.timers.silent = True
            outcome.alarms.append(raise_silence(key, state, policy, until))
            outcome.causes[policy.detector.name, SILENCE] += 1
        self._set_timer(key, state)

    def _forget(self, key: str, state: KeyState, now: float, why: str, outcome: Outcome) -> None:
        outcome.alarms += end_without_score(key, state, self.rules.policy_for(key), now, why)
        self._timers.clear(key, state)
        self.cache.forget(key)

    def _set_timer(self, key: str, state: KeyState) -> None:
        policy = self.rules.policy_for(key)
        window = self._windower.deadline(state.windowing) if state.windowing else math.inf
        idle = min(self._silence(key, state, policy), self._expiry(key, state, policy))
        self._timers.set(key, state, min(window, idle))

    def _silence(self, key: str, state: KeyState, policy: Policy) -> float:
        """When the key is overdue. If it has empty windows, they speak for it."""
        has_empty_windows = state.windowing and state.windowing.aggregation != "sums"
        usual = policy.expect_every
        if usual is None or state.timers.silent or has_empty_windows or state.pending:
            return math.inf
        return self.mutes.deadline(key, state.timers.last_seen, usual, _SILENCE_FACTOR * usual)

    def _expiry(self, key: str, state: KeyState, policy: Policy) -> float:
        if (idle := policy.expire_after) is None or state.pending:
            return math.inf
        return self.mutes.deadline(key, state.timers.last_seen, idle, idle)


def _keys_with_fresh_events(batch: EventBatch[Any]) -> set[str]:
    rows = zip(batch.keys, batch.arrivals, batch.refusals, strict=True)
    return {key for key, status, refusal in rows if status == FRESH and refusal is None}
