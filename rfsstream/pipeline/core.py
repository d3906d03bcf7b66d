"""The pipeline that `score`, `Monitor` and the worker all drive. Its callers bring the clock."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.points import Point
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.batching import Admission, Cohort
from rfsstream.pipeline.scoring.incidents import SILENCE, end_without_score, raise_silence
from rfsstream.pipeline.scoring.pending import Parked, park, parked_keys, unpark
from rfsstream.pipeline.scoring.scorer import Judging
from rfsstream.pipeline.settings.rules import Policy, Rules
from rfsstream.pipeline.state.cache import StateCache
from rfsstream.pipeline.state.model import KeyState
from rfsstream.pipeline.windows.timers import Timers
from rfsstream.pipeline.windows.windowing import Windower
from rfsstream.pipeline.wording import duration

# A step closes about this many windows at most, and leaves the rest for the next.
WINDOWS_PER_STEP = 10_000
_SILENCE_FACTOR = 1.5  # an event may be half an interval overdue


class Pipeline:
    """With `fit_apart`, a key that is due a fit has its events parked and is put in `waiting`.
    The caller runs its `fit_job` elsewhere and then calls `resume`; the key's results are the same.
    """

    def __init__(
        self, rules: Rules, cache: StateCache | None = None, fit_apart: bool = False
    ) -> None:
        self.rules, self.cache = rules, cache or StateCache()
        self.waiting = dict.fromkeys(parked_keys(self.cache), 0)  # values: events parked since
        self._fit_apart = fit_apart
        self._windower = Windower(rules, self.cache)
        timing = [(p.expect_every, p.expire_after) for p in rules.policies if p.timed]
        globs = [rule.match for rule in rules.settings.keys]
        self._timers = Timers(self.cache, repr((timing, globs)) if timing else "")

    def observe(self, events: Sequence[Event], now: float) -> Outcome:
        outcome, admission = self._score(events, now)
        for key, (state, cohort, _) in admission.seats.items():
            state.timers.last_seen, state.timers.silent = now, False
            if cohort.policy.timed:
                self._set_timer(key, state)
        return outcome

    def add_points(
        self, points: Sequence[Point], now: float
    ) -> tuple[int, dict[int, InputError], Outcome]:
        """Take points, and score the windows that they close.

        Returns how many were taken, the refused ones among those by position, and the outcome.
        """
        closed: list[Event] = []
        refusals, heard, taken = {}, {}, 0
        while taken < len(points) and len(closed) < WINDOWS_PER_STEP:
            try:
                heard[points[taken].key] = self._windower.add(points[taken], now, closed)
            except InputError as error:
                refusals[taken] = error
            taken += 1
        outcome, _ = self._score(closed, now)
        for key, state in heard.items():
            state.timers.last_seen, state.timers.silent = now, False
            self._set_timer(key, state)
        return taken, refusals, outcome

    def tick(self, until: float) -> Outcome:
        """Act on silence: close windows, raise alarms and expire keys.

        The caller vouches that every record sent before the wall-clock time `until` has been
        taken. Call it first in a checkpoint. Work is bounded, and what is left stays due.
        """
        closed: list[Event] = []
        visited: dict[str, KeyState] = {}
        for key in [*self._timers.sweep(), *self._timers.ringing(until)]:
            if (state := self.cache.find(key)) is None:
                continue
            self.cache.keep(key, state)
            # With no timers block, a key's idleness counts from here.
            state.timers.last_seen = state.timers.last_seen or until
            if len(closed) < WINDOWS_PER_STEP:
                self._timers.clear(key, state)
                expiry = _expiry(state, self.rules.policy_for(key))
                closed += self._windower.close_due(key, state, min(until, expiry))
                if expiry <= until:
                    closed += self._windower.close_all(key, state)
            visited[key] = state
        outcome, _ = self._score(closed, until)
        for key, state in visited.items():
            self._act_on_idleness(key, state, until, outcome)
        return outcome

    def fit_job(self, key: str) -> Callable[[], bytes]:
        """The slow work that a waiting key needs. It touches no state, so any thread can run it."""
        state, policy = self.cache.find(key), self.rules.policy_for(key)
        if state is None or not state.detector.suits(policy.fingerprint):
            return bytes
        return partial(policy.detector.train, state.detector.learned)

    def resume(self, key: str, learned: bytes, now: float) -> Outcome:
        """Take the result of a key's `fit_job`, and score its parked events."""
        del self.waiting[key]
        state, policy = self.cache.find(key), self.rules.policy_for(key)
        if state is None:
            return Outcome()
        self.cache.keep(key, state)
        parked = unpark(self.cache, key, state)
        if not state.detector.suits(policy.fingerprint):
            state.arrival.latest_time = state.arrival.latest_id = None
            outcome, _ = self._score([event for event, _ in parked], now)
        else:
            state.detector.learned = learned
            outcome = self._judge_parked(policy, state, parked)
        self._set_timer(key, state)
        return outcome

    def _score(self, events: Sequence[Event], now: float) -> tuple[Outcome, Admission]:
        judging = Judging(self.rules, Outcome())
        admission = Admission(self.rules, self.cache, now, judging.outcome)
        for cohort in admission.admit(events):
            if self._fit_apart:
                self._park(judging.judge(self._park_waiting(cohort)))
            else:
                judging.judge_all(cohort)
        return judging.finish(), admission

    def _park_waiting(self, cohort: Cohort) -> Cohort:
        """Queue the events of keys that already wait, and return the cohort without them."""
        if not self.waiting or not any(state.pending for state in cohort.states):
            return cohort
        self._park(replace(cohort, rows=[row for row in cohort.rows if row[0].key in self.waiting]))
        # A waiting key's state is for its fit alone: the detector gets a blank in its place.
        return replace(
            cohort,
            states=[KeyState() if state.pending else state for state in cohort.states],
            rows=[row for row in cohort.rows if row[0].key not in self.waiting],
        )

    def _park(self, cohort: Cohort) -> None:
        queues: dict[tuple[str, int], list[Parked]] = defaultdict(list)
        for event, _, slot, standing in cohort.rows:
            queues[event.key, slot].append((event, standing))
        for (key, slot), queue in queues.items():
            park(self.cache, key, cohort.states[slot], queue)
            self.waiting[key] = self.waiting.get(key, 0) + len(queue)

    def _judge_parked(self, policy: Policy, state: KeyState, parked: list[Parked]) -> Outcome:
        judging = Judging(self.rules, Outcome())
        cohorts: dict[int, Cohort] = {}
        for position, (event, standing) in enumerate(parked):
            dimension = max([event.dimension, *cohorts]) if state.detector.dimension else 0
            cohort = cohorts.setdefault(dimension, Cohort(policy, event.kind, dimension, [state]))
            cohort.rows.append((event, position, 0, standing))
        for cohort in cohorts.values():
            judging.judge_all(cohort)
        return judging.finish()

    def _act_on_idleness(self, key: str, state: KeyState, until: float, outcome: Outcome) -> None:
        policy = self.rules.policy_for(key)
        if _expiry(state, policy) <= until and state.windowing is None:
            why = (
                f"the key was idle for {duration(until - state.timers.last_seen)}, and is forgotten"
            )
            outcome.alarms += end_without_score(key, state, policy, until, why)
            self._timers.clear(key, state)
            self.cache.forget(key)
            return
        if _silence(state, policy) <= until:
            state.timers.silent = True
            outcome.alarms.append(raise_silence(key, state, policy, until))
            outcome.causes[policy.detector.name, SILENCE] += 1
        self._set_timer(key, state)

    def _set_timer(self, key: str, state: KeyState) -> None:
        policy = self.rules.policy_for(key)
        window = self._windower.deadline(state.windowing) if state.windowing else math.inf
        self._timers.set(key, state, min(window, _silence(state, policy), _expiry(state, policy)))


def _silence(state: KeyState, policy: Policy) -> float:
    """When the key is overdue. Keys of the points topic have empty windows to speak for them."""
    if policy.expect_every is None or state.timers.silent or state.windowing or state.pending:
        return math.inf
    return state.timers.last_seen + _SILENCE_FACTOR * policy.expect_every


def _expiry(state: KeyState, policy: Policy) -> float:
    if policy.expire_after is None or state.pending:
        return math.inf
    return state.timers.last_seen + policy.expire_after
