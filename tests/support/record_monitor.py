"""Record a saved Monitor, with the events that follow and their results.

python -m tests.support.record_monitor tests/fixtures/monitor-vN
"""

import json
import sys
from pathlib import Path

import numpy as np

from rfsstream import Monitor

SETTINGS = {
    "features": ["x", "y"],
    "season": "1w",
    "close_after": 2,
    "keys": [{"match": "b", "detector": "predictive-check"}],
}
SAVED_AFTER = 2 * 62  # two days into an incident of each key


def events():
    rng = np.random.default_rng(0)
    for day in range(70):
        for key in "ab":
            points = rng.normal(size=(rng.poisson(60 if 60 <= day < 64 else 12), 2)).round(3)
            yield {"key": key, "time": 1_767_571_200 + 86_400 * day, "points": points.tolist()}


def record(folder):
    alarms, stream = [], list(events())
    monitor = Monitor(on_alarm=alarms.append, **SETTINGS)
    monitor.observe_many(stream[:SAVED_AFTER])
    folder.mkdir(exist_ok=True)
    monitor.save(folder / "monitor.bin")
    alarms.clear()
    scores = monitor.observe_many(stream[SAVED_AFTER:])
    following = {
        "events": stream[SAVED_AFTER:],
        "scores": [score.to_dict() for score in scores],
        "alarms": [alarm.to_dict() for alarm in alarms],
    }
    (folder / "following.json").write_text(json.dumps(following) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
