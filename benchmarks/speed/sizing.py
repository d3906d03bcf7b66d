"""A sizing guide, extrapolated from one worker's costs when all of its keys are active."""

import math

from benchmarks.speed.events import PARTITIONS
from benchmarks.speed.figures import UnitCosts, format_number, table

_KEYS = (10_000, 100_000, 1_000_000, 10_000_000, 100_000_000)
_SECONDS_BETWEEN_EVENTS = 60
_LOAD = 0.5  # of a core, which leaves room to catch up
_KEYS_PER_PARTITION = 1_000_000  # bounds the time to rebuild one
_HEADER = (
    "Keys",
    "Events per second",
    "Workers",
    "Partitions",
    "RocksDB, GB",
    "Changelog, GB",
    "Changelog, MB/s",
)


def sizing_guide(costs: UnitCosts) -> str:
    """Empty unless the run measured all the costs."""
    if not UnitCosts.__annotations__.keys() <= costs.keys():
        return ""
    rows = []
    for keys in _KEYS:
        rate = keys / _SECONDS_BETWEEN_EVENTS
        workers = math.ceil(rate * costs["cpu_seconds"] / _LOAD)
        partitions = max(PARTITIONS, 2 * workers, keys // _KEYS_PER_PARTITION)
        disk, state = costs["disk_bytes"], costs["state_bytes"]
        sizes = keys * disk / 1e9, keys * state / 1e9, rate * costs["changelog_bytes"] / 1e6
        rows.append([format_number(value) for value in (keys, rate, workers, partitions, *sizes)])
    return table(_HEADER, rows)
