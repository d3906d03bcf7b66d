"""Applying a command to a partition's state, a bounded step at a time."""

from rfsstream.errors import InputError
from rfsstream.pipeline.control.backfill import teach_some
from rfsstream.pipeline.control.commands import (
    AddMute,
    Backfill,
    Command,
    Receipt,
    Reset,
    Unmute,
    receipt_name,
)
from rfsstream.pipeline.core import Pipeline
from rfsstream.pipeline.globs import literal_prefix, matcher
from rfsstream.pipeline.outcome import Outcome
from rfsstream.pipeline.state.entries import KEY

_MOST_KEYS = 2000  # changed in one step
_MOST_NAMES = 20_000  # looked at in one step


def find_receipt(pipeline: Pipeline, identity: str) -> Receipt:
    return pipeline.cache.get(receipt_name(identity), Receipt) or Receipt()


def apply_step(pipeline: Pipeline, command: Command, size: int, outcome: Outcome) -> Receipt:
    """Go on with the command, for about `size` keys or windows. The receipt says if it is done.

    But for a mute, this reads the store: call it once in a checkpoint, before any input, and while
    no key waits for a fit. Hold the input back until the command is done.
    """
    receipt = find_receipt(pipeline, command.id)
    match command:
        case AddMute():
            receipt.done = True
            try:
                pipeline.mutes.add(command.mute)
            except InputError as error:
                receipt.error = str(error)
        case Unmute():
            receipt.changed += pipeline.mutes.remove(command.match)
            if receipt.changed and any(policy.timed for policy in pipeline.rules.policies):
                # A mute that was removed may have had a wider glob, such as `a*` under `a?`.
                for key in _next_keys(pipeline, literal_prefix(command.match) + "*", size, receipt):
                    pipeline.reschedule(key)
            else:
                receipt.done = True
        case Reset():
            for key in _next_keys(pipeline, command.match, size, receipt):
                receipt.changed += pipeline.reset(key, command.time, outcome)
        case Backfill():
            teach_some(pipeline, command, size, receipt, outcome)
    if receipt.done:
        receipt.cursor = b""
    pipeline.cache.put(receipt_name(command.id), receipt)
    return receipt


def _next_keys(pipeline: Pipeline, glob: str, size: int, receipt: Receipt) -> list[str]:
    """Some more of the keys that match. The receipt moves past them."""
    first, matches = KEY + literal_prefix(glob).encode(), matcher(glob)
    names = pipeline.cache.store.names(receipt.cursor or first, first + b"\xff", _MOST_NAMES)
    keys: list[str] = []
    for name in names:
        if len(keys) >= min(size, _MOST_KEYS):
            return keys
        if matches(key := name[len(KEY) :].decode()):
            keys.append(key)
        receipt.cursor = name + b"\0"
    receipt.done = len(names) < _MOST_NAMES
    return keys
