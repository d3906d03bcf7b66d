"""Bringing stored state up to date. Each step keeps its own copy of the types that it reads and
writes, so that it means the same whatever the detector becomes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfsstream.detectors.blocks import FORMAT_1, Blocks, Stored
from rfsstream.detectors.calibrated.state import Shape


def _fields(**names_by_type: str) -> np.dtype[Any]:
    """A packed record type, from the names that have each type."""
    return np.dtype([(n, kind) for kind, names in names_by_type.items() for n in names.split()])


def _columns(records: NDArray[Any], *names: str) -> bytes:
    """The records with only these fields, in this order."""
    chosen = np.empty(records.shape, [(name, records.dtype[name]) for name in names])
    for name in names:
        chosen[name] = records[name]
    return chosen.tobytes()


def _split_format_1(shape: Shape, blocks: Blocks) -> None:
    """Format 1 was five arrays end to end, with every check's fields spread among them."""
    if FORMAT_1 not in blocks:
        return
    series, features, slots = shape
    run = "run run_filled run_abrupt abrupt run_p dormant"
    clock = "clocked origin latest step"
    scalars = _fields(f8=f"filled ready turn held_drift {run} busy gaps silence {clock}")
    channel = _fields(
        f8="seen level squared_error sampling excess_scale inner covariance variance",
        f4="age support ewma autocovariance recent settled",
    )
    (old,) = np.frombuffer(
        blocks.pop(FORMAT_1).data,
        [
            ("key", [*scalars.descr, ("held", "f4", 4), ("p_value_counts", "f4", 14)]),
            ("weights", "f4", (5, 32)),
            ("channels", channel, (2, series + features + 2)),
            ("covariances", "f8", (features * (features + 1),)),
            ("slots", "u1", (16 * slots * (series + features),)),
        ],
    )
    key, channels = np.array(old["key"]), old["channels"]

    moments = "seen level squared_error sampling excess_scale"
    rows = np.zeros(
        channels.shape,
        _fields(f8=f"{moments} mean_profile within_variance mean_log_count", f4="age support"),
    )
    for name in (*moments.split(), "age"):
        rows[name] = channels[name]
    rows["mean_profile"][:, :series] = channels["inner"][:, :series]
    rows["within_variance"][:, series:-2] = channels["inner"][:, series:-2]
    rows["mean_log_count"][:, -1] = channels["inner"][:, -1]
    rows["support"][:, 1], rows["support"][:, -2] = channels["support"][:, [0, -2]].T

    new = {
        "key": _columns(key, *f"filled ready turn {run} {clock} p_value_counts".split()),
        "channels": rows.tobytes(),
        "covariances": old["covariances"].tobytes(),
        "slots": old["slots"].tobytes(),
        "shrinkage": _columns(channels[0, series:-2], "covariance", "variance"),
        "count": _columns(key, "busy", "gaps", "silence"),
        "drift": _columns(channels[0], "ewma", "autocovariance", "recent", "settled"),
    }
    checks, held = ("count", "location", "spread", "outlier", "drift"), key["held"].tolist()
    for name, value, weights in zip(
        checks, [*held, key["held_drift"]], old["weights"], strict=True
    ):
        new[f"{name}.tail"] = (weights * (key["ready"] != 0)).tobytes() + np.float64(
            value
        ).tobytes()
    blocks.update({name: Stored(1, data) for name, data in new.items()})


MIGRATIONS = (_split_format_1,)
