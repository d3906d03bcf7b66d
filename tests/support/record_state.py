"""Record a fixture of a new state format: `python -m tests.support.record_state`.

It stores a partition's RocksDB with every kind of entry, the input that comes next, and the
messages that this gives. The values in RocksDB are the changelog's, byte for byte.
"""

import gzip
import json
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

from rfsstream.detectors.registry import DETECTORS
from rfsstream.pipeline.state import FORMAT_VERSION, VERDICT, encode_value
from rfsstream.worker.progress import PROGRESS, Progress, recipe_name
from rfsstream.worker.recovery import LINEAGE
from rfsstream.worker.store import Mark, PartitionStore
from tests.support.driver import START, Driver, stream, with_counts
from tests.support.paths import FIXTURES

SETTINGS = {
    "detector": "calibrated",
    "window": "1m",
    "features": ["x", "y"],
    "expire_after": "1h",
    "keys": [
        {"match": "seasonal", "season": "10m"},
        *({"match": f"{name}/*", "detector": name} for name in DETECTORS),
    ],
}


def carry_on(driver, events):
    """What the stored state must still lead to: fits, scores, closed windows and expiry."""
    driver.scores, driver.alarms = [], []
    driver.finish_fits()
    driver.send(*events)
    driver.wait(200)
    scores = list(driver.scores)
    driver.wait(3600)
    return {"scores": scores, "alarms": driver.alarms}


def record(folder):
    keys = ["seasonal", "calibrated/counts", *(f"{name}/1" for name in DETECTORS)]
    events = with_counts(stream(123, keys, rate=30, odd_every=120), "count")
    driver = Driver(fit_apart=True, **SETTINGS)
    driver.send(*events[: -3 * len(keys)])
    driver.finish_fits()
    driver.send(*stream(103, ["ranking/parked"], rate=5), *stream(5, ["janossy/young"]))
    points = stream(1, rate=300)[0]["points"]
    driver.send_points(*({"key": "open", "time": START, "x": x, "y": y} for x, y in points))
    entries = {recipe_name(p.layout): p.recipe for p in driver.rules.policies}
    entries |= {LINEAGE: "first", VERDICT + b"some-id": "false-alarm"}
    entries[PROGRESS] = Progress({"rfsstream.events": 1188}, START, 12, 9)
    driver.store.apply({name: encode_value(value) for name, value in entries.items()})

    folder.mkdir()  # a released fixture is never made again
    with TemporaryDirectory() as scratch, tarfile.open(folder / "rocksdb.tar.xz", "w:xz") as tar:
        store = PartitionStore(Path(scratch))
        store.open()
        store.apply(driver.store.entries.items(), Mark("first", 100, START))
        store.close()
        for file in sorted(Path(scratch).iterdir()):
            if file.name != "LOG":
                tar.add(file, file.name)
    following = events[-3 * len(keys) :]
    sequel = {"settings": SETTINGS, "events": following, **carry_on(driver, following)}
    (folder / "sequel.json.gz").write_bytes(gzip.compress(json.dumps(sequel).encode()))


if __name__ == "__main__":
    record(FIXTURES / f"state-v{FORMAT_VERSION}")
