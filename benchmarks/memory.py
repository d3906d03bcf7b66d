"""Whether a worker's memory levels off when no key ever comes twice.

    python -m benchmarks.memory [--minutes 10] [--cap-mb 1024] [--rate 2000]

The worker has its default settings, and no key expires. It starts into a backlog, which gives the
largest checkpoints. The cap is held against the kernel's record of the worker's peak resident
memory, so nothing is missed between samples. That record needs Linux.
"""

import json
import random
import re
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import mean
from typing import Annotated

import typer

from rfsstream.local.broker import LocalBroker
from tests.support.topics import produce
from tests.support.workers import Worker

NAME = "memory"
_SAMPLE_SECONDS = 2
_REPORTS = 10
_LEVEL = 1.05  # the last quarter of a level run takes no more than this, over the quarter before


def new_keys() -> Iterator[tuple[str, str]]:
    rng = random.Random(0)
    event = json.dumps({"points": [[round(rng.gauss(), 3) for _ in range(2)] for _ in range(5)]})
    while True:
        yield f"{rng.getrandbits(128):032x}", event


def megabytes(pid: int, field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    if found is None:
        raise SystemExit("the worker has ended")
    return int(found[1]) / 1024


def watch(worker: Worker, broker: str, seconds: float, rate: int, cap: int) -> list[list[float]]:
    """Send new keys, and sample the resident memory in each quarter of the run."""
    events, began = new_keys(), time.monotonic()
    quarters: list[list[float]] = [[], [], [], []]
    sent = reports = 0
    print("| minute | keys | lag | resident, MB | peak, MB |\n|---|---|---|---|---|")
    while (elapsed := time.monotonic() - began) < seconds:
        due = int(rate * elapsed) - sent
        produce(broker, f"{NAME}.events", islice(events, due))
        sent += due
        time.sleep(_SAMPLE_SECONDS)
        resident = megabytes(worker.process.pid, "VmRSS")
        quarters[int(4 * elapsed / seconds)].append(resident)
        if (peak := megabytes(worker.process.pid, "VmHWM")) > cap:
            raise SystemExit(f"the worker took {peak:.0f} MB after {elapsed:.0f} s: over the cap")
        if (elapsed := time.monotonic() - began) >= (reports + 1) * seconds / _REPORTS:
            reports += 1
            keys = worker.metric("rfsstream_keys") or 0
            lag = worker.metric("rfsstream_consumer_lag_records") or 0
            row = (f"{number:,.0f}" for number in (keys, lag, resident, peak))
            print(f"| {elapsed / 60:.1f} | {' | '.join(row)} |", flush=True)
    return quarters


def main(
    minutes: float = 10,
    cap_mb: int = 1024,
    rate: Annotated[int, typer.Option(help="New keys a second.")] = 2000,
    backlog: Annotated[int, typer.Option(help="New keys that wait at the start.")] = 200_000,
    detector: str = "calibrated",
) -> None:
    with (
        tempfile.TemporaryDirectory(prefix="rfsstream-memory-") as scratch,
        LocalBroker(Path(scratch, "kafka")) as broker,
    ):
        flags, env = ["--detector", detector], {"RFSSTREAM_SESSION_TIMEOUT": ""}
        with Worker(broker.address, NAME, Path(scratch), *flags, env=env) as worker:
            worker.stop()  # it has made the topics, and filled the compiler's cache
            waiting = ((f"waiting-{key}", value) for key, value in new_keys())
            produce(broker.address, f"{NAME}.events", islice(waiting, backlog))
            worker.start(ready=False)
            quarters = watch(worker, broker.address, 60 * minutes, rate, cap_mb)
    before, last = map(mean, quarters[2:])
    print(
        f"\nmean resident memory: {before:.0f} MB in the third quarter, {last:.0f} MB in the last"
    )
    if last > _LEVEL * before:
        raise SystemExit("it has not levelled off")


if __name__ == "__main__":
    typer.run(main)
