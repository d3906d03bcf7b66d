"""Where the worker's CPU time goes at full load."""

import json
import signal
import sys
from collections import Counter
from collections.abc import Callable

from benchmarks.speed.contenders import Worker
from benchmarks.speed.figures import Figure, Results
from benchmarks.speed.rig import Rig
from benchmarks.speed.sampler import MARKER, OTHER_THREADS
from benchmarks.speed.throughput import usual_lane

# By the start of a function's name. The first match counts.
_STAGES = {
    "unpacking Kafka batches": ("kafka.fetching", "kafka.batches"),
    "decoding JSON": ("pipeline.decoding.bulk", "pipeline.decoding.events", "pipeline.events"),
    "the detector": ("detectors", "stats"),
    "building scores and alarms": (
        "pipeline.scoring.scores",
        "pipeline.scoring.scorer",
        "pipeline.scoring.incidents",
        "pipeline.wording",
    ),
    "encoding outputs": ("worker.checkpoint",),
    "state and RocksDB": ("pipeline.state", "worker.store"),
    "checking and grouping events": ("pipeline", "worker.intake", "kafka.topics"),
    "packing Kafka batches": ("kafka.transactions",),
    "metrics": ("worker.metrics",),
    "other threads": (OTHER_THREADS,),
    "network and the rest": ("",),
}


class _SampledWorker(Worker):
    def program(self) -> list[str]:
        return [sys.executable, "-m", "benchmarks.speed.sampler"]

    async def take_profile(self) -> dict[str, float]:
        reports = self.log.count(MARKER)
        self.process.send_signal(signal.SIGUSR1)
        await self.until(lambda: self.log.count(MARKER) > reports)
        return json.loads(self.log.rpartition(MARKER)[2].splitlines()[0])


async def stages(rig: Rig) -> Results:
    def stage(function: str) -> str:
        return next(name for name, starts in _STAGES.items() if function.startswith(starts))

    return await _profile(rig, stage)


async def functions(rig: Rig) -> Results:
    return await _profile(rig, str)


async def _profile(rig: Rig, group: Callable[[str], str]) -> Results:
    profiles: list[Counter[str]] = []
    async with _SampledWorker(rig) as worker:
        _, stream, events = await usual_lane(worker)
        for _ in range(rig.repeats):
            burst = stream.take(events)
            await worker.take_profile()
            await worker.run(burst)
            profiles.append(Counter())
            for function, seconds in (await worker.take_profile()).items():
                profiles[-1][group(function)] += 1e6 * seconds / events
    return Results(
        others=[
            Figure(f"CPU per event: {name}", [profile[name] for profile in profiles], "µs")
            for name, _ in sum(profiles, Counter()).most_common(30)
        ]
    )
