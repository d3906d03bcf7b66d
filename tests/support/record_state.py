"""Record a fixture of stored state: `python -m tests.support.record_state FOLDER`.

It stores a partition's RocksDB with every kind of entry, the input that comes next, and the
messages that this gives. The values in RocksDB are the changelog's, byte for byte.
"""

import gzip
import json
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rfsstream.detectors.registry import DETECTORS
from rfsstream.pipeline.control.commands import AddMute, Backfill
from rfsstream.pipeline.state.entries import KEY, VERDICT, encode_value
from rfsstream.pipeline.state.inspection import describe_key
from rfsstream.worker.copied import COPY, CopyRecord
from rfsstream.worker.progress import PROGRESS, PartitionProgress, recipe_name
from rfsstream.worker.recovery import CHANGELOG_ID
from rfsstream.worker.store import ChangelogOffset, PartitionStore
from tests.support.driver import START, Driver, stream, with_counts

SETTINGS = {
    "detector": "calibrated",
    "window": "1m",
    "features": ["x", "y"],
    "expire_after": "1h",
    "keys": [
        {"match": "seasonal/*", "season": "10m"},
        {"match": "janossy/seasonal", "detector": "janossy", "season": "4m"},
        {"match": "ranking/tuned", "detector": "ranking", "settings": {"fit_windows": 30}},
        *({"match": f"{name}/*", "detector": name} for name in DETECTORS),
    ],
}
STORED, FOLLOWING = 200, 30  # windows of each key, before the fixture and after it
WAITING = Backfill(id="f" * 32, time=START)  # its history is stored, and it has yet to be applied
INCIDENT_FROM = STORED - 4

_STEPS = np.arange(STORED + FOLLOWING)
_SPIKES = np.where(_STEPS % 70 == 10, 4.0, 1.0)
_RHYTHM = 1 + 0.8 * np.sin(2 * np.pi * _STEPS / 10)
_CHANGED = _STEPS >= INCIDENT_FROM
# Each `calibrated` key's expected count and its points' centre, for every window.
CALIBRATED_KEYS = {
    "calibrated/points": (12 * _SPIKES, 0.0 * _STEPS),
    "calibrated/counts": (40 * _SPIKES, None),
    "calibrated/sparse": (0.4 * _SPIKES, 0.0 * _STEPS),
    "calibrated/incident": (np.where(_CHANGED, 60, 12), 5.0 * _CHANGED),
    "calibrated/silent": (np.where(abs(_STEPS - STORED + 5) < 15, 0, 25), 0.0 * _STEPS),
    "seasonal/points": (15 * _RHYTHM * _SPIKES, 2 * _RHYTHM),
    "seasonal/counts": (100 * _RHYTHM * _SPIKES, None),
}


def calibrated_events(key, rates, centres, random):
    for step, rate in enumerate(rates):
        event = {"key": key, "id": f"{key}-{step}", "time": START + 60 * step}
        if centres is None:
            yield event | {"counts": random.poisson([rate, rate / 4]).tolist()}
        else:
            points = centres[step] + random.normal(size=(random.poisson(rate), 2))
            yield event | {"points": (points * [1, 5] + [0, 100]).round(3).tolist()}


def carry_on(driver, events):
    """What the stored state must still lead to: fits, scores, closed windows and expiry."""
    driver.scores, driver.alarms = [], []
    driver.finish_fits()
    driver.apply(WAITING)
    driver.send(*events)
    driver.wait(200)
    scores = list(driver.scores)
    driver.wait(3600)
    return {"scores": scores, "alarms": driver.alarms}


def _fill(driver):
    """Bring keys of every detector to the point of recording. Returns the events that follow."""
    random = np.random.default_rng(0)
    others = [f"{name}/1" for name in DETECTORS if name != "calibrated"]
    others += ["janossy/seasonal", "ranking/tuned"]
    events = with_counts(stream(len(_STEPS), others, rate=30, odd_every=105), "count")
    for key, (rates, centres) in CALIBRATED_KEYS.items():
        events += calibrated_events(key, rates, centres, random)
    events += stream(5 + FOLLOWING, ["calibrated/young", "janossy/young"], first=STORED - 5)
    events.sort(key=lambda event: event["time"])
    stored = sum(event["time"] < START + 60 * STORED for event in events)
    driver.send(*events[: stored - 40])
    driver.send(*events[stored - 40 : stored])  # which leaves patches against the snapshots
    driver.finish_fits()
    _give_commands(driver)
    driver.send(*stream(103, ["ranking/parked"], rate=5))
    for event in stream(40, rate=150):
        rows = ({"key": "open", "time": event["time"], "x": x, "y": y} for x, y in event["points"])
        driver.send_points(*rows)
    return events[stored:] + stream(5, ["taught/before", "taught/after"], first=STORED)


def _give_commands(driver):
    """A mute, their receipts, a key that has been backfilled, and history that waits."""
    span = {"start": START + 60 * (STORED + 5), "until": START + 60 * (STORED + 10)}
    driver.apply(AddMute(id="0" * 32, time=START, match="predictive-check/*", **span))
    driver.send_history("1" * 32, stream(40, ["taught/before"]))
    driver.apply(Backfill(id="1" * 32, time=START))
    driver.send_history(WAITING.id, stream(40, ["taught/before", "taught/after"], first=10))


def record(folder):
    driver = Driver(fit_apart=True, **SETTINGS)
    following = _fill(driver)
    keys = [name[len(KEY) :].decode() for name in driver.store.entries if name.startswith(KEY)]
    states = {key: driver.pipeline.cache.find(key) for key in keys}
    described = {
        key: describe_key(key, state, driver.rules.policy_for(key).recipe, False)
        for key, state in states.items()
        if driver.rules.policy_for(key).detector.name == "calibrated"
    }
    incidents = sum(state.incident.id is not None for state in states.values())
    entries = {recipe_name(p.fingerprint): p.recipe for p in driver.rules.policies}
    entries |= {CHANGELOG_ID: "first", VERDICT + b"some-id": "false-alarm"}
    entries[COPY] = CopyRecord(["smaller"], "crc32", [7], START, True, {"smaller.events": {0: 3}})
    entries[PROGRESS] = PartitionProgress({"rfsstream.events": 1188}, START, len(keys), incidents)
    driver.store.apply({name: encode_value(value) for name, value in entries.items()})

    folder.mkdir()  # a released fixture is never made again
    with TemporaryDirectory() as scratch, tarfile.open(folder / "rocksdb.tar.xz", "w:xz") as tar:
        store = PartitionStore(Path(scratch))
        store.open()
        store.apply(driver.store.entries.items(), ChangelogOffset("first", 100, START))
        store.close()
        for file in sorted(Path(scratch).iterdir()):
            if file.name != "LOG":
                tar.add(file, file.name)
    sequel = {"settings": SETTINGS, "events": following, **carry_on(driver, following)}
    (folder / "sequel.json.gz").write_bytes(gzip.compress(json.dumps(sequel).encode()))
    (folder / "inspected.json").write_text(json.dumps(described, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
