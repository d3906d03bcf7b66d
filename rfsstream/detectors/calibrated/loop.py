"""The loop over a batch: score each window against its key's baseline, then learn from it."""

import math

from rfsstream.detectors.blocks import Bytes
from rfsstream.detectors.calibrated import calibration, dispatch, learning
from rfsstream.detectors.calibrated.checks.interface import RESTARTED, Observation
from rfsstream.detectors.calibrated.combination import Combined, combine
from rfsstream.detectors.calibrated.compiling import Records, entry_point, kernel
from rfsstream.detectors.calibrated.constants import WORTH_EXPLAINING
from rfsstream.detectors.calibrated.dispatch import Checks
from rfsstream.detectors.calibrated.forecast import clock
from rfsstream.detectors.calibrated.forecast.baseline import measure_window
from rfsstream.detectors.calibrated.state import CURRENT, open_state
from rfsstream.detectors.calibrated.workspace import WindowValues, Workspace
from rfsstream.detectors.contract import EXPECTED, HIGH, LOW, MONTH, OBSERVED, P_VALUE, SCORED
from rfsstream.stats.arrays import Bools, Floats, Ints
from rfsstream.stats.tail_mixture import TailMixture


@kernel
def _is_empty(values: Floats, is_counts: bool) -> bool:
    if not is_counts:
        return len(values) == 0
    total = 0.0
    for series in range(values.shape[1]):
        total += values[0, series]
    return total == 0


@kernel
def _is_complete(values: Floats) -> bool:
    total = 0.0
    for j in range(values.shape[1] if len(values) else 0):
        total += values[0, j]
    return not math.isnan(total)


@kernel
def _explain(
    mixture: TailMixture, checks: Checks, seen: Observation, found: Combined, details: Floats
) -> None:
    """Each check's p-value; in an alarm, also the details of those that are unusual."""
    alpha = seen.options.alpha
    alarm = found.p_value < alpha
    for index in range(len(details)):
        result = checks.results[index]
        details[index, P_VALUE] = result.p_value
        result.is_cause = alarm and index == found.cause
        wanted = result.is_cause or (alarm and result.p_value < WORTH_EXPLAINING)
        if (wanted or checks.table[index].always_explained) and not math.isnan(result.p_value):
            result.threshold = calibration.threshold(mixture, checks, index, alpha)
            dispatch.explain_check(checks, index, seen, details[index])


@kernel
def _explain_accepted_silence(table: Records, details: Floats) -> None:
    for index in range(len(table)):
        if table[index].always_explained and table[index].enabled:
            details[index, P_VALUE] = 1.0
            details[index, OBSERVED] = details[index, EXPECTED] = 0.0
            details[index, LOW] = details[index, HIGH] = 0.0


@entry_point
def observe_batch(
    settings: tuple[Records, Records, Ints],
    mixture: TailMixture,
    rows: Bytes,
    work: Workspace,
    check_memory: tuple[Records, Bytes],
    batch: tuple[Floats, Ints, Ints, Bools, Floats, Floats],
    findings: tuple[Ints, Floats, Floats, Ints, Floats, Bools],
    progress: Floats,
) -> None:
    """`batch` and `findings` hold the contract's arrays. `progress` gets each key's warm-up."""
    options, table, starts = settings[0][0], settings[1], settings[2]
    all_values, offsets, key_index, learn, times, exposures = batch
    status, statistics, p_values, causes, details, rebaselined = findings
    shape, is_counts = work.shape, work.shape.features == 0
    for at in range(len(key_index)):
        row = rows[key_index[at]]
        state = open_state(row, starts, shape)
        key, checks = state.key, Checks(table, check_memory[0], check_memory[1], row)
        values = all_values[offsets[at] : offsets[at + 1]]
        empty = _is_empty(values, is_counts)
        progress[at] = key.filled + (learn[at] and (is_counts or not empty))
        started = is_counts or key.filled > 0 or not empty
        if not (key.ready or (learn[at] and started)):
            continue

        time, must_restart = clock.window_time(key, times[at]), False
        if options.season and learn[at]:
            must_restart = clock.advance_clock(options, key, time)
            if must_restart:
                learning.restart(state)
            time = key.latest
        slot = clock.find_slot(options, key, time, shape.slots)
        exposure = 1.0 if options.window >= MONTH else exposures[at]
        period = clock.windows_per_season(options, key)
        window = WindowValues(values, exposure, empty, _is_complete(values), slot, period)
        channels, residuals = state.channels[CURRENT], work.residuals[CURRENT]
        seen = Observation(
            options, key, shape, window, channels, residuals, work.factor, work.decorrelated
        )
        if must_restart:
            dispatch.reset_checks(checks, seen, RESTARTED)
            calibration.clear_tails(checks)
        if key.dormant and empty:
            status[at], statistics[at], p_values[at] = SCORED, 0.0, 1.0
            _explain_accepted_silence(table, details[at])
            continue

        measure_window(state, work, window, CURRENT)
        if not key.ready:
            learning.learn_forecasts(state, work, window)
            learning.end_warm_up(options, key, window)
            continue

        dispatch.score_checks(checks, seen)
        found = combine(options, key, mixture, checks)
        status[at], p_values[at], causes[at] = SCORED, found.p_value, found.cause
        statistics[at] = abs(math.log(max(found.raw_p_value, 1e-300)))
        _explain(mixture, checks, seen, found, details[at])
        if not learn[at] or learning.leaves_run_open(key, work, window, found):
            continue

        earlier_run = key.run
        learning.follow_run(state, window, found)
        calibration.learn_tails(mixture, checks, key, earlier_run)
        dispatch.learn_checks(checks, seen)
        learning.learn_forecasts(state, work, window)
        reason = learning.end_lasting_run(options, state, work, window, found)
        if reason != learning.NOT_OVER:
            rebaselined[at] = True
            dispatch.reset_checks(checks, seen, reason)
            calibration.drop_held(checks)
