"""How stored state of each past version becomes the next version. They run on reading.

A migration takes and gives plain MessagePack values, never the model's classes, so that it stays
right when the model moves on. Once released, it is never changed.
"""

from collections.abc import Callable
from typing import Any

from rfsstream.pipeline.state.model import KeyState


def _split_into_blocks(fields: Any) -> Any:
    fingerprint, learned, kind, dimension, latest_time, latest_id, *rest = fields
    last_seen, due, streak, incident, cause, silent, pending_chunks, windowing = rest
    blocks = {
        "det": [1, fingerprint, learned, kind, dimension],
        "arr": [1, latest_time, latest_id],
        "inc": [1, streak, incident, cause],
        "tim": [1, last_seen, due, silent],
    }
    if windowing is not None:
        blocks["win"] = [1, *windowing]
    if pending_chunks:
        blocks["pen"] = [1, pending_chunks]
    return blocks


# By what is stored and the version that it is read from. An entry's migration gets its whole
# value. A block's gets the list of its fields, without the version.
MIGRATIONS: dict[tuple[type, int], Callable[[Any], Any]] = {
    (KeyState, 1): _split_into_blocks,
}


def migrate(stored_type: type, value: Any, version: int, current: int) -> Any:
    """Bring a value from `version` up to `current`. Raises `ValueError` if there is no way."""
    for step in range(version, current):
        if (migration := MIGRATIONS.get((stored_type, step))) is None:
            raise ValueError(f"{stored_type.__name__} never had a version {step}")
        value = migration(value)
    return value
