"""CPU time of the predictive check's kernel, for each window, beside its simplest case.

Run from the repository's root: python -m benchmarks.predictive_check
"""

import time

import numpy as np

from rfsstream.detectors.contract import Batch
from rfsstream.detectors.registry import build_detector
from tests.support.detectors import make_batch, poisson_patterns

WINDOWS, REPEATS = 20_000, 9


def microseconds(batch: Batch) -> float:
    """The best of several runs, since the first may compile."""
    detector, times = build_detector("predictive-check"), []
    for _ in range(REPEATS):
        start = time.process_time()
        detector.observe(batch, [b""] * (batch.key_index.max() + 1))
        times.append(time.process_time() - start)
    return 1e6 * min(times) / len(batch)


def main() -> None:
    rng = np.random.default_rng(0)
    patterns = poisson_patterns(rng, WINDOWS)
    batches = {
        **{
            f"a count at rate {rate:g}": make_batch(rng.poisson(rate, (WINDOWS, 1)), "counts")
            for rate in (10, 1e3, 1e6, 1e12)
        },
        "10 points, 1 key": make_batch(patterns),
        "10 points, 1,000 keys": make_batch(patterns, key_index=np.arange(WINDOWS) % 1000),
    }
    costs = {name: microseconds(batch) for name, batch in batches.items()}
    for name, cost in costs.items():
        print(f"{name:24} {cost:5.2f} µs  {cost / costs['a count at rate 10']:4.1f}×")


if __name__ == "__main__":
    main()
