"""The Python interfaces against the commands, side by side.

python -m benchmarks.python table FILE.csv time=COL features=A,B window=1d [NAME=VALUE ...]
python -m benchmarks.python faust
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from rfsstream import score_table
from rfsstream.local.broker import LocalBroker
from tests.support.admin import create_topic
from tests.support.commands import run_program
from tests.support.driver import stream
from tests.support.topics import produce, read_records, unique_name

REPEATS = 5
EVENTS, KEYS = 20_000, 100


def least_time(work: Callable[[], Any]) -> tuple[float, Any]:
    timings = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        result = work()
        timings.append(time.perf_counter() - start)
    return min(timings), result


def table(path: str, settings: dict[str, str]) -> None:
    """Both run in this process, so neither pays for starting Python."""
    flags = [f"--{name}={value}" for name, value in settings.items()]
    seconds, run = least_time(lambda: run_program("score", path, *flags))
    expected = pl.read_ndjson(io.StringIO(run.out), infer_schema_length=None)
    print(f"rfsstream score  {seconds:.3f} s, {len(expected):,} scores")
    frame = pd.read_csv(path)
    tables = {"pandas": frame, "Polars": pl.from_pandas(frame), "Arrow": pa.table(frame)}
    warnings.simplefilter("ignore")
    for library, given in tables.items():
        taken, scores = least_time(lambda given=given: score_table(given, **settings).scores)
        names = ["id", "n", "p_value", "alarm"]
        found = pl.from_pandas(scores[names]) if library == "pandas" else pl.DataFrame(scores)
        same = found[names].equals(expected[names])
        print(f"{library:16} {taken:.3f} s, {taken / seconds:.2f} of that; the same: {same}")


def rate(broker: str, name: str, topic: str, command: list[str], folder: str) -> float:
    """Events a second through a backlog, from the first score's timestamp to the last's."""
    for each in (topic, f"{name}.scores"):
        create_topic(broker, each, partitions=2)
    events = stream(EVENTS // KEYS, keys=[f"key-{number}" for number in range(KEYS)])
    produce(broker, topic, [(event["key"], event) for event in events])
    variables = {"APP_NAME": name, "APP_BROKER": broker, "APP_SETTINGS": json.dumps({})}
    environment = os.environ | variables | {"PYTHONPATH": str(Path.cwd())}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [sys.executable, "-m", *command], cwd=folder, env=environment, **quiet
    )
    try:
        times = [r.timestamp()[1] for r in read_records(broker, f"{name}.scores", EVENTS, 600)]
    finally:
        process.terminate()
        process.wait()
    return EVENTS / (max(times) - min(times)) * 1000


def faust() -> None:
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder) / "kafka", 0) as kafka:
        own, other, broker = unique_name(), unique_name(), kafka.address
        app = ["tests.support.faust_app", "worker", "--without-web"]
        agent = rate(broker, own, f"{own}.input", app, folder)
        flags = ["--broker", broker, "--name", other, "--http", "127.0.0.1:0"]
        worker = rate(broker, other, f"{other}.events", ["rfsstream", "worker", *flags], folder)
    print(
        f"detect {agent:,.0f} events/s; the worker {worker:,.0f}, {worker / agent:.0f} times that"
    )


if __name__ == "__main__":
    if sys.argv[1] == "faust":
        faust()
    else:
        table(sys.argv[2], dict(each.split("=", 1) for each in sys.argv[3:]))
