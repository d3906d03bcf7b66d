"""Format 1 was five arrays end to end, with every check's fields spread among them.

The baselines, the season, the run and the silence carry over as they are. Each check's tail was a
mixture of laws, and becomes the peaks that this mixture would have led one to expect. What is new
starts empty: the smoothers, the extents, the CUSUMs, and a seasonal key's model with no season.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfsstream.detectors.blocks import FORMAT_1, Blocks, Stored
from rfsstream.detectors.calibrated.migrations.slots import Target
from rfsstream.stats.arrays import Floats


def _fields(**names_by_type: str) -> list[Any]:
    return [(name, kind) for kind, names in names_by_type.items() for name in names.split()]


_RUN = "run run_filled run_abrupt"
_OLD_KEY = [
    *_fields(f8=f"filled ready turn held {_RUN} alarming run_p dormant busy gaps silence"),
    *_fields(f8="clocked origin latest step"),
    ("held_in_run", "f4", 4),
    ("p_value_counts", "f4", 14),
]
_OLD_CHANNEL = _fields(
    f8="seen level squared_error sampling excess_scale inner covariance variance",
    f4="age support drift_1 drift_2 drift_3 drift_4",
)
_SLOT = _fields(i2="visits outlier_run", f4="value outlier_gap dispersion")
_KEY = [
    *_fields(f8="filled origin latest step run_p run_peak"),
    *_fields(f4=f"ready clocked dormant alarming alarmed {_RUN} run_alarms run_growth"),
    *_fields(f4="last_side last_nearness last_error error_products error_squares"),
    ("repeats", "f4", 2),
    ("p_value_counts", "f4", 14),
    ("padding", "f4"),  # to a whole number of words
]
_CHANNEL = _fields(
    f8="level squared_error mean_profile within_variance",
    f4="seen age sampling excess_scale mean_log_count support",
)
_PEAKS = 20
_TAIL = [
    ("peaks", "u2", _PEAKS),
    *_fields(i2="count", i1="waited gross", f4="windows raised held bend scale order log_rate"),
]
_MOST_SLOTS, _LONGEST_HISTORY, _FIRST_THRESHOLD, _STEPS_PER_LOG = 336, 1000, 1.0, 2048
# For each check, its statistics today, and how many of the first ones the old tail stands for.
_STATISTICS = {"count": (4, 2), "location": (4, 2), "spread": (2, 2), "outlier": (1, 1)}


def _old_tails(values: Floats) -> Floats:
    """Laws × values: generalised Pareto, and exponential with a share of wild values."""
    scales = {
        0.0: (1.0, 0.6, 0.8, 1.25, 1.6),
        0.1: (0.55, 0.75, 1.0, 1.3, 2.0),
        0.25: (0.45, 0.65, 0.9, 1.3, 2.0),
        0.45: (0.3, 0.5, 0.75, 1.1, 2.0),
        0.7: (0.2, 0.4, 0.7, 1.3),
    }

    def pareto(scale: float, shape: float) -> Floats:
        return (1 + shape * values / scale) ** (-1 / shape) if shape else np.exp(-values / scale)

    laws = [pareto(scale, shape) for shape in scales for scale in scales[shape]]
    for scale, wild in product((0.7, 1.0), (0.004, 0.012, 0.035, 0.1)):
        laws.append((1 - wild) * pareto(scale, 0) + wild * pareto(7.0, 0.6))
    return np.array(laws)


_GRID = np.geomspace(0.1, 1000, 200)
_OLD_TAILS = _old_tails(_GRID)


def _converted(old: NDArray[Any], fields: list[Any]) -> NDArray[Any]:
    """Records of another type, with the fields that both have."""
    new = np.zeros(old.shape, fields)
    for name in set(new.dtype.names or ()) & set(old.dtype.names or ()):
        new[name] = old[name]
    return new


def _tails(weights: Floats, windows: float, statistics: int, sides: int) -> NDArray[Any]:
    tails = np.zeros(statistics, _TAIL)
    chances = sides * (np.arange(_PEAKS + 1) + 0.5) / windows
    values = np.interp(-chances, -(weights @ _OLD_TAILS), _GRID) + np.log(sides)
    peaks = values[:_PEAKS][values[:_PEAKS] > _FIRST_THRESHOLD]
    tails["peaks"][:sides, : len(peaks)] = _STEPS_PER_LOG * np.log(peaks)
    tails["count"][:sides], tails["windows"][:sides] = len(peaks), windows
    tails["raised"][:sides] = max(values[-1] - _FIRST_THRESHOLD, 0.0)
    return tails


def split_format_1(target: Target, blocks: Blocks) -> None:
    if FORMAT_1 not in blocks:
        return
    series, features = target.shape
    slots = min(target.slots[0], _MOST_SLOTS) if target.slots else 0
    (old,) = np.frombuffer(
        blocks.pop(FORMAT_1).data,
        [
            ("key", _OLD_KEY),
            ("weights", "f4", (5, 32)),
            ("channels", _OLD_CHANNEL, (2, series + features + 2)),
            ("covariances", "f8", (features * (features + 1),)),
            ("slots", _SLOT, (slots, series + features)),
        ],
    )
    if not np.isfinite(np.frombuffer(old.tobytes())).all():
        raise ValueError("format 1 held only finite numbers")
    old_key, old_channels, old_slots = np.array(old["key"]), old["channels"], old["slots"]

    key, channels = _converted(old_key, _KEY), _converted(old_channels, _CHANNEL)
    key["run_alarms"], key["run_peak"] = key["run"], 1e30  # a run under way ends when it would have
    key["alarmed"] = key["alarming"]
    channels["mean_profile"][:, :series] = old_channels["inner"][:, :series]
    channels["within_variance"][:, series:-2] = old_channels["inner"][:, series:-2]
    channels["mean_log_count"][:, -1] = old_channels["inner"][:, -1]
    channels["support"][:, :2] = old_channels["support"][:, 1::-1]
    silence = _converted(old_key, _fields(f8="busy gaps silence"))
    new = {
        "key": key,
        "channels": channels,
        "covariances": old["covariances"],
        "count": np.concatenate([np.frombuffer(silence.tobytes()), np.zeros(3 * series)]),
    }
    if key["ready"]:
        for (name, sizes), weights in zip(_STATISTICS.items(), old["weights"], strict=False):
            windows = np.clip(key["filled"], 1, _LONGEST_HISTORY)
            new[f"{name}.tails"] = _tails(weights, float(windows), *sizes)
    if slots:
        of_features = old_slots[:, series:]
        new["count_slots"] = old_slots[:, :series]
        new["feature_slots"] = np.stack(
            [of_features["visits"], of_features["value"]], -1, dtype="f4"
        )
        new["shrinkage"] = _converted(old_channels[0, series:-2], _fields(f8="covariance variance"))
        # The season stays in use, as if it had proved itself, until the other model does better.
        new["comparisons"] = np.zeros((series + features, 3))
        new["comparisons"][0] = np.array([60.0, 400.0, 1.0]) * key["ready"]
    prefix = "1/" if slots else ""
    blocks.update({prefix + name: Stored(1, array.tobytes()) for name, array in new.items()})
