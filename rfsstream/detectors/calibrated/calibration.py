"""From each check's nominal −log p to its p-value, by the tail that the key's history has shown."""

import math

import numpy as np

from rfsstream.detectors.calibrated.compiling import (
    NO_FUNCTION,
    Record,
    inlined,
    kernel,
    record,
    view,
)
from rfsstream.detectors.calibrated.dispatch import Checks
from rfsstream.stats.tail_mixture import (
    LAWS,
    TailMixture,
    learn_tail,
    tail_probability,
    tail_quantile,
)

TAIL = record(
    weights=f"{LAWS}f4",  # zeros until the first is learned
    held="f8",  # a −log p that is learned later; −1 for none
)


@inlined
def _tail(checks: Checks, index: int) -> Record:
    return view(checks.row[checks.table[index].tail :], TAIL, 1)[0]


@kernel
def threshold(mixture: TailMixture, checks: Checks, index: int, p: float) -> float:
    """The nominal −log p at which a check's own p-value is `p`."""
    learned = view(checks.row[checks.table[index].tail :], np.float32, LAWS)
    return tail_quantile(
        mixture.tails, learned if learned[0] > 0 else mixture.first_weights[index], p
    )


@kernel
def calibrate(mixture: TailMixture, checks: Checks, filtered: bool) -> None:
    """Fill in each result's p-value. `filtered` leaves out what the settings rule out."""
    for index in range(len(checks.table)):
        result = checks.results[index]
        nominal = result.allowed_neg_log_p if filtered else result.neg_log_p
        p = math.nan
        if not math.isnan(nominal) and (checks.table[index].enabled or not filtered):
            learned = view(checks.row[checks.table[index].tail :], np.float32, LAWS)
            weights = learned if learned[0] > 0 else mixture.first_weights[index]
            p = tail_probability(mixture.tails, weights, nominal)
            p *= result.presence + (1 - result.presence) * p
        if result.bound <= 1 and (not filtered or (nominal > 0 and checks.table[index].enabled)):
            p = min(p * (result.allowed_factor if filtered else 1.0), result.bound)
        result.p_value = p


@kernel
def _learn(mixture: TailMixture, tail: Record, index: int, neg_log_p: float) -> None:
    if not tail.weights[0] > 0:
        for law in range(LAWS):
            tail.weights[law] = mixture.first_weights[index, law]
    learn_tail(mixture, index, tail.weights, neg_log_p)


@kernel
def learn_tails(mixture: TailMixture, checks: Checks, key: Record, earlier_run: float) -> None:
    """`earlier_run` is the length that the run had before this window."""
    for index in range(len(checks.table)):
        if checks.table[index].score == NO_FUNCTION:
            continue
        tail, nominal = _tail(checks, index), checks.results[index].neg_log_p
        made = not math.isnan(nominal)
        if checks.table[index].cumulative:
            # Every few windows, and one turn late, or a shift under way would excuse itself.
            if key.turn == 0 and not key.run:
                if tail.held > 0:
                    _learn(mixture, tail, index, tail.held)
                tail.held = nominal if made else 0.0
        elif not key.run:
            if earlier_run and tail.held >= 0:
                _learn(mixture, tail, index, tail.held)
            if nominal >= 0:
                _learn(mixture, tail, index, nominal)
        elif not earlier_run:
            # Held back until the run ends, or its first window would excuse its second.
            tail.held = np.float32(min(nominal, 1e30)) if made else -1.0


@kernel
def drop_held(checks: Checks) -> None:
    """Forget what was measured against a baseline that has been given up."""
    for index in range(len(checks.table)):
        if checks.table[index].score != NO_FUNCTION:
            _tail(checks, index).held = -1.0


@kernel
def clear_tails(checks: Checks) -> None:
    for index in range(len(checks.table)):
        if checks.table[index].score != NO_FUNCTION:
            _tail(checks, index).weights[0] = 0.0
