"""How `rfsstream score` scales with the size of a CSV file.

    python -m benchmarks.files [--rows 1000000]

Scores a file of that many rows and one of ten times as many: 100 keys, two features, about 100
points a window, rows in random order. Prints CPU time and peak memory, and exits with status 1
if the larger file takes over 12 times as long or over 2 GB.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

KEYS, POINTS_A_WINDOW, CHUNK = 100, 100, 250_000
FLAGS = ["--time", "time", "--features", "x,y", "--key", "site", "--window", "1h"]
MAX_RATIO, MAX_BYTES = 12, 2e9


def write_table(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    span_ms = max(rows // (KEYS * POINTS_A_WINDOW), 1) * 3_600_000
    with path.open("wb") as file:
        for start in range(0, rows, CHUNK):
            size = min(CHUNK, rows - start)
            times = np.datetime64("2026-01-01", "ms") + random.integers(span_ms, size=size)
            table = pl.DataFrame(
                {
                    "time": times,
                    "site": "site-" + pl.Series(random.integers(KEYS, size=size)).cast(pl.String),
                    "x": random.normal(size=size),
                    "y": random.normal(size=size),
                }
            )
            table.write_csv(file, include_header=not start, float_precision=4)


def measure(folder: Path, rows: int) -> tuple[float, float]:
    """CPU seconds and peak bytes of one run."""
    path = folder / "points.csv"
    write_table(path, rows)
    command = [sys.executable, "-m", "rfsstream", "score", str(path), *FLAGS]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"scoring {rows:,} rows failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows in the smaller file")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), 1000)  # fills the cache of compiled code
        results = {size: measure(Path(folder), size) for size in (1000, rows, 10 * rows)}
    for size, (seconds, peak) in results.items():
        print(f"{size:>12,} rows {seconds:7.1f} CPU s {peak / 1e6:7.0f} MB")
    (start_up, _), (small, _), (large, peak) = results.values()
    net = (large - start_up) / (small - start_up)
    print(f"ten times the rows: {large / small:.1f} times the time, or {net:.1f} without start-up")
    sys.exit(large / small > MAX_RATIO or peak > MAX_BYTES)


if __name__ == "__main__":
    main()
