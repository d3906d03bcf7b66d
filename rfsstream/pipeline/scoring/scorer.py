"""Running a cohort through its detector, and following the scores into incidents."""

from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np

from rfsstream.detectors.contract import DEFERRED, Batch, Findings
from rfsstream.pipeline.messages import Alarm, Score
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.scoring.batching import Cohort
from rfsstream.pipeline.scoring.incidents import follow
from rfsstream.pipeline.scoring.scores import make_scores
from rfsstream.pipeline.settings.rules import Rules


def consult(cohort: Cohort, batch: Batch) -> Findings:
    """Let the detector judge the batch, and keep what it learned."""
    learned = [state.detector.learned for state in cohort.states]
    findings = cohort.policy.detector.observe(batch, learned)
    for state, new in zip(cohort.states, learned, strict=True):
        state.detector.learned = new
    return findings


def train(cohort: Cohort, slots: set[int]) -> None:
    for slot in slots:
        state = cohort.states[slot]
        state.detector.learned = cohort.policy.detector.train(state.detector.learned)


@dataclass(slots=True)
class Judging:
    """Gathers the results of one batch's cohorts, and puts them back in the input's order."""

    rules: Rules
    outcome: Outcome
    _scores: dict[int, Score] = field(default_factory=dict)
    _alarms: list[tuple[int, Alarm]] = field(default_factory=list)

    def judge(self, cohort: Cohort) -> Cohort:
        """Judge what can be judged now, and return the rows that wait for their key's fit."""
        if not cohort.rows:
            return cohort
        batch = cohort.batch(self.rules)
        findings = consult(cohort, batch)
        scores = make_scores(cohort, batch, findings, self.rules)
        deferred = set(np.flatnonzero(findings.status == DEFERRED).tolist())
        states, policy, gathered = cohort.states, cohort.policy, self._scores
        for row, (_, position, slot, _) in enumerate(cohort.rows):
            if row in deferred:
                continue
            gathered[position] = score = scores[row]
            state = states[slot]
            if score.alarm or state.incident.id or state.incident.streak:
                cause = policy.detector.checks[findings.cause[row]]
                alarms = follow(state, policy, score, cause, findings.rebaselined[row])
                self._alarms += [(position, alarm) for alarm in alarms]
                if score.alarm:
                    self.outcome.causes[score.detector, cause.name] += 1
        return replace(cohort, rows=[cohort.rows[row] for row in sorted(deferred)])

    def judge_all(self, cohort: Cohort) -> None:
        """Judge every row, stopping to fit where a key needs it."""
        while (cohort := self.judge(cohort)).rows:
            train(cohort, {slot for _, _, slot, _ in cohort.rows})

    def finish(self) -> Outcome:
        self.outcome.scores += map(self._scores.__getitem__, sorted(self._scores))
        self.outcome.alarms += [alarm for _, alarm in sorted(self._alarms, key=itemgetter(0))]
        return self.outcome
