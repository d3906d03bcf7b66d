"""The batch kernel: judge each window against its key's baseline, then learn from it."""

import math

from rfsstream.detectors.calibrated import explain, learning, season, verdict
from rfsstream.detectors.calibrated.baseline import read_window
from rfsstream.detectors.calibrated.channel import read_drift
from rfsstream.detectors.calibrated.compiling import entry, inner
from rfsstream.detectors.calibrated.state import (
    CHECKS,
    COUNT,
    CURRENT,
    DRIFT,
    Record,
    Records,
    State,
    Window,
    Workspace,
)
from rfsstream.detectors.calibrated.verdict import SURPRISING, Verdict
from rfsstream.detectors.contract import EXPECTED, HIGH, LOW, OBSERVED, P_VALUE, SCORED
from rfsstream.stats.arrays import Bools, Floats, Ints
from rfsstream.stats.tail_bank import TailBank


@inner
def _is_empty(rules: Record, values: Floats) -> bool:
    if not rules.tabular:
        return len(values) == 0
    total = 0.0
    for series in range(values.shape[1]):
        total += values[0, series]
    return total == 0


@inner
def _judge(rules: Record, bank: TailBank, own: State, work: Workspace, window: Window) -> Verdict:
    """Leaves each check's p-value in the workspace. No state changes."""
    key, readings, p_values = own.keys, work.readings[CURRENT], work.p_values
    read_drift(own.channels[CURRENT], readings, key.abrupt != 0)
    expected = verdict.expected_total(readings, work.series)
    bound = verdict.count_bound(key, readings, work.series, window.empty)

    # What is learned follows every check, whatever the settings let alarm.
    verdict.find_surprises(rules, readings, work.series, work.surprises, False)
    verdict.calibrate(bank.tails, own.tails, expected, work.surprises, p_values)
    p_values[COUNT] = min(p_values[COUNT], bound)
    combined, cause = verdict.combine(p_values)
    p = verdict.final_p_value(key, combined)
    surprising, abrupt = p < SURPRISING, False
    if surprising:
        alone, abrupt_cause = verdict.combine(p_values[:DRIFT])
        abrupt = verdict.final_p_value(key, alone) < SURPRISING
        cause = abrupt_cause if abrupt else cause

    if rules.filtered:
        verdict.find_surprises(rules, readings, work.series, work.wanted, True)
        verdict.calibrate(bank.tails, own.tails, expected, work.wanted, p_values)
        if work.wanted[COUNT] > 0:
            p_values[COUNT] = min(p_values[COUNT] / (2 if rules.count_side else 1), bound)
        combined, wanted_cause = verdict.combine(p_values)
        p = verdict.final_p_value(key, combined)
        if not (wanted_cause == DRIFT and p_values[cause] < rules.alpha):
            cause = wanted_cause
    return Verdict(p, combined, cause, surprising, abrupt)


@inner
def _report_accepted_silence(rules: Record, details: Floats) -> None:
    if rules.enabled[COUNT]:
        details[COUNT, P_VALUE] = 1.0
        details[COUNT, OBSERVED] = details[COUNT, EXPECTED] = 0.0
        details[COUNT, LOW] = details[COUNT, HIGH] = 0.0


@entry
def observe_batch(
    rule_array: Records,
    bank: TailBank,
    state: State,
    work: Workspace,
    batch: tuple[Floats, Ints, Ints, Bools, Floats, Floats],
    findings: tuple[Ints, Floats, Floats, Ints, Floats, Bools],
    progress: Floats,
) -> None:
    """`batch` and `findings` hold the contract's arrays. `progress` gets each key's warm-up."""
    all_values, offsets, owners, learn, times, exposures = batch
    status, statistics, p_values, causes, details, rebaselined = findings
    rules = rule_array[0]
    for at in range(len(owners)):
        owner = owners[at]
        key = state.keys[owner]
        own = State(
            key,
            state.tails[owner],
            state.channels[owner],
            state.covariances[owner],
            state.slots[owner],
        )
        values = all_values[offsets[at] : offsets[at + 1]]
        empty = _is_empty(rules, values)
        progress[at] = key.filled + (learn[at] and (rules.tabular or not empty))
        started = rules.tabular or key.filled > 0 or not empty
        if not (key.ready or (learn[at] and started)):
            continue

        time = season.window_time(key, times[at])
        if rules.season and learn[at]:
            if season.advance_clock(rules, key, time):
                learning.restart(own)
            time = key.latest
        slot = season.find_slot(rules, key, time, len(own.slots))
        window = Window(values, exposures[at], empty, slot, season.windows_per_season(rules, key))
        if key.dormant and empty:
            status[at], statistics[at], p_values[at] = SCORED, 0.0, 1.0
            _report_accepted_silence(rules, details[at])
            continue

        read_window(own, work, window, CURRENT)
        if not key.ready:
            learning.learn_values(rules, own, work, window)
            learning.end_warm_up(rules, bank, own, window)
            continue

        found = _judge(rules, bank, own, work, window)
        status[at], p_values[at], causes[at] = SCORED, found.p_value, found.cause
        statistics[at] = abs(math.log(max(found.combined, 1e-300)))
        for check in range(CHECKS):
            details[at, check, P_VALUE] = work.p_values[check]
        explain.explain(rules, bank.tails, own, work, values, found, details[at])
        if learn[at] and not learning.leaves_run_open(key, work, window, found):
            learning.learn_verdict(bank, own, work, window, found)
            learning.learn_values(rules, own, work, window)
            rebaselined[at] = learning.end_lasting_run(rules, own, work, window, found)
