"""The batch kernel: judge each window against its key's baseline, then learn from it.

A window whose p-value is below `_SURPRISING` starts or extends a *run*. A run counts as one event:
only its first window is learned from, while a candidate baseline learns from the rest. If the run
lasts, the candidate is adopted. None of this depends on alpha.
"""

import math

from rfsstream.detectors.calibrated import baseline, explain, season, verdict
from rfsstream.detectors.calibrated.channel import learn_drift, read_drift
from rfsstream.detectors.calibrated.state import (
    CANDIDATE,
    CHECKS,
    COUNT,
    CURRENT,
    DRIFT,
    LOCATION,
    OUTLIER,
    SPREAD,
    Record,
    Records,
    State,
    Workspace,
)
from rfsstream.detectors.contract import EXPECTED, HIGH, LOW, OBSERVED, P_VALUE, SCORED
from rfsstream.stats.arrays import Bools, Floats, Ints, compiled
from rfsstream.stats.rate_audit import audited, record
from rfsstream.stats.tail_bank import TailBank, Weights, learn_tail, tail_quantile

WARM_UP_WINDOWS = 8
WARM_UP_SEASONS = 2
SHORTEST_REBASELINE = 12

_SURPRISING = 0.01
_SKIPPED_AT_START = 3  # windows that the candidate leaves out, in case they were wild
_SKIPPED_IN_RUN = 2
_DRIFT_STRIDE = 8  # neighbouring drifts are nearly the same value, not fresh evidence
_SILENCE_KEPT = 1 - 1 / 1000


@compiled
def _final(rules: Record, key: Record, p: float) -> float:
    p = audited(key.audit, p, rules.k[4])
    p = p * (1 + rules.k[5] * (1 - p) ** 8)
    return p if 0 <= p < 1 else 1.0


@compiled
def _restart(key: Record, channels: Records, covariances: Floats, slots: Records) -> None:
    key.filled = key.ready = key.run = key.dormant = 0.0
    key.origin = key.latest
    for which in range(2):
        baseline.clear(channels[which], covariances[which])
    for slot in range(slots.shape[0]):
        for index in range(slots.shape[1]):
            place = slots[slot, index]
            place.value = place.visits = place.stray = place.strays = 0.0


@compiled
def _learn_tails(bank: TailBank, key: Record, tails: Weights, surprises: Floats) -> None:
    for check in range(DRIFT):
        if not math.isnan(surprises[check]):
            learn_tail(bank, check, tails[check], surprises[check])


@compiled
def _explain(
    rules: Record,
    bank: TailBank,
    values: Floats,
    channels: Records,
    tails: Weights,
    work: Workspace,
    details: Floats,
) -> None:
    """The details of the checks, other than the count, that had a part in an alarm."""
    readings = work.readings[CURRENT]
    for check in range(LOCATION, CHECKS):
        if not work.p_values[check] < max(math.sqrt(rules.alpha), 0.5):
            continue
        z = explain.z_of_surprise(tail_quantile(bank.tails, tails[check], rules.alpha))
        if check == LOCATION:
            explain.explain_location(values, readings, work.factor, z, details[check])
        elif check == SPREAD:
            explain.explain_spread(values, channels, readings, work.factor, z, details[check])
        elif check == OUTLIER:
            explain.explain_outlier(
                values, channels, readings, work.factor, work.residuals, details[check]
            )
        else:
            series = len(channels) - len(work.factor) - 2
            explain.explain_drift(rules, readings, series, details[check])


@compiled
def observe_batch(
    rule_array: Records,
    bank: TailBank,
    state: State,
    work: Workspace,
    all_values: Floats,
    offsets: Ints,
    owners: Ints,
    learns: Bools,
    times: Floats,
    exposures: Floats,
    status: Ints,
    statistics: Floats,
    p_out: Floats,
    causes: Ints,
    all_details: Floats,
    rebaselined: Bools,
    progress: Ints,
) -> None:
    rules = rule_array[0]
    readings, surprises, p_values = work.readings[CURRENT], work.surprises, work.p_values
    features = len(work.factor)
    series = len(readings) - features - 2
    for window in range(len(owners)):
        owner, learn = owners[window], learns[window]
        key, tails, slots = state.keys[owner], state.tails[owner], state.slots[owner]
        both, covariances = state.channels[owner], state.covariances[owner]
        channels, covariance = both[CURRENT], covariances[CURRENT]
        values = all_values[offsets[window] : offsets[window + 1]]
        details = all_details[window]
        empty = not values.any() if rules.tabular else len(values) == 0
        filled = rules.tabular or not empty

        time = season.window_time(key, times[window])
        if not key.ready:
            progress[window] = int(key.filled) if 0 <= key.filled < 1e9 else 0
            if not (learn and (filled or key.filled)):
                continue
        if rules.season and learn:
            if season.advance_clock(rules, key, time):
                _restart(key, both, covariances, slots)
            time = key.latest
        slot = season.find_slot(rules, key, time, len(slots))
        period = season.windows_per_season(rules, key)
        ready = key.ready != 0
        if key.dormant and empty:
            status[window], statistics[window], p_out[window] = SCORED, 0.0, 1.0
            if rules.enabled[COUNT]:
                details[COUNT, P_VALUE] = 1.0
                details[COUNT, OBSERVED] = details[COUNT, EXPECTED] = 0.0
                details[COUNT, LOW] = details[COUNT, HIGH] = 0.0
            continue
        baseline.read_window(
            values, exposures[window], channels, readings, covariance, slots, slot, ready, work
        )

        surprising = busy = False
        raw = 1.0
        if ready:
            read_drift(channels, readings, key.abrupt != 0)
            verdict.find_surprises(rules, readings, series, False, surprises)
            verdict.calibrate(bank.tails, tails, surprises, p_values)
            drift_surprise = surprises[DRIFT]
            busy = verdict.is_busy(readings, series)
            silence = verdict.silence_p_value(key) if busy and empty else 1.0
            p_values[COUNT] = min(p_values[COUNT], silence)
            raw, cause = verdict.combine(rules, p_values, True)
            p = _final(rules, key, raw)
            surprising = p < _SURPRISING
            abrupt = surprising and _final(rules, key, verdict.combine(rules, p_values, False)[0]) < _SURPRISING
            if abrupt and cause == DRIFT:
                cause = verdict.combine(rules, p_values, False)[1]
            if rules.filtered:
                verdict.find_surprises(rules, readings, series, True, work.wanted)
                verdict.calibrate(bank.tails, tails, work.wanted, p_values)
                if work.wanted[COUNT] > 0:
                    p_values[COUNT] = min(p_values[COUNT] / (2 if rules.count_side else 1), silence)
                raw, cause = verdict.combine(rules, p_values, True)
                p = _final(rules, key, raw)
            status[window], p_out[window], causes[window] = SCORED, p, cause
            statistics[window] = -math.log(max(raw, 1e-300))
            for check in range(CHECKS):
                details[check, P_VALUE] = p_values[check]
            alarm = p < rules.alpha
            if not math.isnan(p_values[COUNT]):
                edge = tail_quantile(bank.tails, tails[COUNT], rules.alpha)
                explain.explain_count(rules, readings, series, edge, alarm and cause == COUNT, details[COUNT])
            if alarm:
                _explain(rules, bank, values, channels, tails, work, details)
            if not learn:
                continue
            key.abrupt, key.dormant = abrupt, 0.0
            if not surprising and key.run:
                record(key.audit, key.run_p, min(key.run, rules.k[6]))
                key.run = 0.0
                _learn_tails(bank, key, tails, surprises)
                for check in range(CHECKS):
                    surprises[check] = key.run_surprises[check]
            if not surprising:
                record(key.audit, raw, 1.0)
                _learn_tails(bank, key, tails, surprises)
            else:
                if not key.run:
                    key.run_p, key.run_filled = raw, 0.0
                    for check in range(CHECKS):
                        key.run_surprises[check] = min(surprises[check], 1e30)
                    baseline.open_candidate(both, covariances)
                key.run += 1
                key.run_filled += not empty
            if busy and empty:
                key.silence += 1
            elif not empty:
                key.gaps = key.gaps * _SILENCE_KEPT + key.silence
                key.busy = key.busy * _SILENCE_KEPT + key.silence + busy
                key.silence = 0.0
            key.turn = (key.turn + 1) % _DRIFT_STRIDE
            settle = key.turn == 0 and not key.run
            if settle:
                if key.old_drift > 0:
                    learn_tail(bank, DRIFT, tails[DRIFT], key.old_drift)
                key.old_drift = drift_surprise
            learn_drift(channels, readings, key.run > 1, settle)

        in_run = key.run > 1
        if slot != season.NO_SLOT and exposures[window] == 1 and key.run <= period:
            baseline.learn_season(channels, readings, slots[slot], series, period, ready, in_run)
        young = not ready and min(key.filled, channels[0].seen) >= _SKIPPED_AT_START
        if not in_run:
            baseline.learn_window(values, channels, readings, covariance, period, work)
        if young or key.run > _SKIPPED_IN_RUN:
            other, other_readings = both[CANDIDATE], work.readings[CANDIDATE]
            if young:
                for index in range(len(channels)):
                    other[index].echo, other[index].echo_size = channels[index].echo, channels[index].echo_size
            baseline.read_window(
                values, exposures[window], other, other_readings, covariances[CANDIDATE], slots, slot, ready, work
            )
            wild = young and baseline.started_wild(both, work.readings, covariances, features)
            baseline.learn_window(values, other, other_readings, covariances[CANDIDATE], period, work)
            if wild:
                baseline.adopt_candidate(both, covariances)
        key.filled += filled
        if not ready:
            seasoned = slot == season.NO_SLOT or season.seasons_elapsed(rules, key, time + key.step) >= WARM_UP_SEASONS
            if key.filled >= WARM_UP_WINDOWS and seasoned:
                key.ready = 1.0
                for check in range(CHECKS):
                    for law in range(tails.shape[1]):
                        tails[check, law] = bank.priors[check, law]
        elif key.run >= (rules.rebaseline_after or max(SHORTEST_REBASELINE, period / 4)):
            rebaselined[window] = True
            record(key.audit, key.run_p, 1.0)
            if key.run_filled:
                baseline.adopt_candidate(both, covariances)
            else:
                key.dormant = 1.0
                for index in range(len(channels)):
                    channels[index].drift = 0.0
            key.run = key.abrupt = key.silence = 0.0
