"""When a key learns, and what: warm-up, runs of surprising windows, and rebaselining.

Surprising windows in a row make a *run*, which counts as one event: the baseline learns from its
first window only, while the candidate learns from the rest. If the run lasts, the candidate is
adopted. A drift is lasting by its nature, so it is adopted as soon as it has alarmed.
"""

import math

import numpy as np

from rfsstream.detectors.calibrated import baseline, season
from rfsstream.detectors.calibrated.channel import learn_drift
from rfsstream.detectors.calibrated.compiling import inner
from rfsstream.detectors.calibrated.state import (
    CANDIDATE,
    CHECKS,
    CURRENT,
    DRIFT,
    WARM_UP_SEASONS,
    WARM_UP_WINDOWS,
    Record,
    State,
    Window,
    Workspace,
)
from rfsstream.detectors.calibrated.verdict import Verdict, expected_total, is_busy
from rfsstream.stats.rate_audit import record
from rfsstream.stats.tail_bank import LAWS, TailBank, learn_tail

_SHORTEST_REBASELINE = 10
_ABRUPT_RUN = 3  # with this many abrupt windows, a run is more than a drift
_SKIPPED_AT_START = 3  # windows that the candidate leaves out, in case they were wild
_SKIPPED_IN_RUN = 2  # the same, for the onset of a change
_LARGEST_DRIFT = 10.0  # times the expected count
_DRIFT_STRIDE = 8  # neighbouring drifts are nearly the same value, not fresh evidence
_SILENCE_KEPT = 1 - 1 / 1000


@inner
def restart(own: State) -> None:
    key = own.keys
    key.filled = key.ready = key.run = key.dormant = 0.0
    key.origin = key.latest
    for which in range(2):
        baseline.clear(own.channels[which], own.covariances[which])
    baseline.clear_season(own, 0)


@inner
def leaves_run_open(key: Record, work: Workspace, window: Window, found: Verdict) -> bool:
    """An hour that is always empty cannot tell whether a change is over."""
    if found.surprising or not window.empty or window.slot == season.NO_SLOT:
        return False
    return key.run > _SKIPPED_IN_RUN and expected_total(work.readings[CURRENT], work.series) < 1


@inner
def _count_silence(key: Record, busy: bool, empty: bool) -> None:
    if not empty:
        key.gaps = key.gaps * _SILENCE_KEPT + key.silence
        key.busy = key.busy * _SILENCE_KEPT + key.silence + busy
        key.silence = 0.0
    elif busy:
        key.silence += 1


@inner
def learn_verdict(
    bank: TailBank, own: State, work: Workspace, window: Window, found: Verdict
) -> None:
    """Follow the run, and learn how surprising this key's windows usually are."""
    key, readings, surprises = own.keys, work.readings[CURRENT], work.surprises
    key.abrupt, key.dormant = found.abrupt, 0.0
    if found.surprising:
        if not key.run:
            # Held back until the run ends, or its first window would excuse its second.
            key.run_p, key.run_filled, key.run_abrupt = found.combined, 0.0, 0.0
            for check in range(DRIFT):
                made = not math.isnan(surprises[check])
                key.run_surprises[check] = min(surprises[check], 1e30) if made else -1.0
            baseline.open_candidate(own)
        key.run += 1
        key.run_abrupt += found.abrupt
        key.run_filled += not window.empty
    else:
        if key.run:
            record(key.audit, key.run_p)
        record(key.audit, found.combined)
        for check in range(DRIFT):
            if key.run and key.run_surprises[check] >= 0:
                learn_tail(bank, check, own.tails[check], np.float64(key.run_surprises[check]))
            if surprises[check] >= 0:
                learn_tail(bank, check, own.tails[check], surprises[check])
        key.run = 0.0
    _count_silence(key, is_busy(readings, work.series), window.empty)

    key.turn = (key.turn + 1) % _DRIFT_STRIDE
    settle = key.turn == 0 and not key.run
    if settle:
        if key.old_drift > 0:
            learn_tail(bank, DRIFT, own.tails[DRIFT], key.old_drift)
        key.old_drift = 0.0 if math.isnan(surprises[DRIFT]) else surprises[DRIFT]
    learn_drift(own.channels[CURRENT], readings, key.run > 1, settle)


@inner
def learn_values(rules: Record, own: State, work: Workspace, window: Window) -> None:
    """Learn the season, the baseline and the candidate from the window that was just read."""
    key = own.keys
    young = not key.ready and key.filled >= _SKIPPED_AT_START
    if young and key.filled == max(window.period, WARM_UP_WINDOWS):
        baseline.open_candidate(own)  # the first season's errors were made without its rhythm
    if window.slot != season.NO_SLOT and window.exposure == 1 and key.run <= window.period:
        baseline.learn_season(own, work, window)
    if key.run <= 1:
        baseline.learn_window(own, work, window, CURRENT)
    if young or key.run > _SKIPPED_IN_RUN:
        baseline.read_window(own, work, window, CANDIDATE)
        wild = young and baseline.started_wild(own, work)
        baseline.learn_window(own, work, window, CANDIDATE)
        if wild:
            if key.filled < WARM_UP_WINDOWS:
                baseline.clear_season(own, work.series)
            baseline.adopt_candidate(own)
    key.filled += rules.tabular or not window.empty


@inner
def end_warm_up(rules: Record, bank: TailBank, own: State, window: Window) -> None:
    """Make the key ready to be scored, if it has seen enough."""
    key = own.keys
    seasons = season.seasons_elapsed(rules, key, key.latest + key.step)
    if key.filled >= WARM_UP_WINDOWS and (
        window.slot == season.NO_SLOT or seasons >= WARM_UP_SEASONS
    ):
        key.ready = 1.0
        for check in range(CHECKS):
            for law in range(LAWS):
                own.tails[check, law] = bank.priors[check, law]


@inner
def end_lasting_run(
    rules: Record, own: State, work: Workspace, window: Window, found: Verdict
) -> bool:
    """Take what the run has shown as normal, if it has proved to last."""
    key = own.keys
    drifted = found.surprising and not found.abrupt and key.run_abrupt < _ABRUPT_RUN
    # A sparse count that turns busy needs a new variance as well as a new mean.
    for index in range(work.series):
        reading = work.readings[CURRENT, index]
        drifted &= reading.error < _LARGEST_DRIFT * max(reading.expected, 0.5)
    if drifted and key.run_filled and found.p_value < rules.alpha:
        baseline.relearn_means(own, work)
    elif not key.run >= (rules.rebaseline_after or max(_SHORTEST_REBASELINE, window.period / 4)):
        return False
    elif key.run_filled:
        baseline.adopt_candidate(own)
    else:
        # Silence is accepted, but the baseline is kept for when traffic returns.
        key.dormant = 1.0
        for index in range(own.channels.shape[1]):
            own.channels[CURRENT, index].drift = 0.0
    record(key.audit, key.run_p)
    key.run = key.abrupt = key.silence = key.old_drift = 0.0
    return True
