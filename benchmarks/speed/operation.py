"""What an operator waits for and pays for: alarms, recovery, a restart, and an idle worker."""

import asyncio
import time
from collections.abc import Callable
from statistics import median

import msgspec
import numpy as np

from benchmarks.speed.contenders import Contender, Faust, Worker
from benchmarks.speed.events import KEYS, PARTITIONS, Stream, key_names, pack
from benchmarks.speed.figures import Figure, Results, Timing
from benchmarks.speed.lanes import Lane, in_turn, usual_lane
from benchmarks.speed.rig import BenchmarkError, Positions, Rig, partitions_of
from rfsstream.kafka.fetching import fetch
from rfsstream.pipeline.messages import Alarm
from rfsstream.pipeline.state.entries import KEY
from rfsstream.stats.arrays import Floats

_TICK_SECONDS = 0.02  # between a steady producer's requests
_STEADY_TICKS = 400
# Kafka's transaction code runs too seldom in bursts for Java to compile it. These runs see to that.
_SETTLING_RUNS = 16
_IDLE_SECONDS = 10


async def latency(rig: Rig) -> Results:
    """The events are all normal, so the alarms are the false ones: about one in a hundred."""
    async with Worker(rig) as worker:
        lane = await usual_lane(worker)
        rate, runs = await _half_load(lane), rig.sized(_SETTLING_RUNS)
        settling = [await _alarm_delays(worker, lane.stream, rate) for _ in range(runs)]
        rate = await _half_load(lane)  # the compiler no longer competes for the cores
        delays, costs, traffic = [], [], []
        for _ in range(rig.repeats):
            before = rig.log_bytes(worker.topics.changelog)
            own, cost = await _alarm_delays(worker, lane.stream, rate)
            delays.append(1000 * own)
            costs.append(cost)
            traffic.append((rig.log_bytes(worker.topics.changelog) - before) / cost.events)
    tails = [float(np.quantile(own, 0.99)) for own in delays]
    early = [1000 * float(np.quantile(own, 0.99)) for own, _ in settling[: rig.repeats]]
    return Results(
        [Figure("Produce to committed alarm at half load, p99", tails, "ms")],
        {"Worker, at half load": costs},
        [
            Figure(
                "Produce to committed alarm, median", [float(np.median(d)) for d in delays], "ms"
            ),
            Figure("Produce to committed alarm before the broker settles, p99", early, "ms"),
            Figure("Changelog per event, 1,000 keys at half load", traffic, "bytes"),
        ],
    )


async def _half_load(lane: Lane) -> float:
    (full,) = await in_turn(lane.contender.rig, lane)
    return median(timing.events / timing.wall for timing in full) / 2


async def _alarm_delays(worker: Worker, stream: Stream, rate: float) -> tuple[Floats, Timing]:
    rig, first, size = worker.rig, stream.sent, max(1, round(rate * _TICK_SECONDS))
    bursts = [stream.take(size) for _ in range(rig.sized(_STEADY_TICKS, 100))]
    positions = await rig.client.offsets(partitions_of(worker.topics.alarms))
    finished = asyncio.Event()
    following = asyncio.create_task(_follow_alarms(rig, positions, finished))
    elapsed, began = worker.stopwatch(size * len(bursts)), time.perf_counter()
    for tick, burst in enumerate(bursts):
        await asyncio.sleep(began + tick * _TICK_SECONDS - time.perf_counter())
        await worker.offer(burst)
    await worker.until(worker.is_done)
    cost = elapsed()
    finished.set()
    arrivals = await following
    await worker.check_outputs(cost.events, warm=True)
    if not arrivals:
        raise BenchmarkError(f"none of {cost.events:,} events alarmed: raise --scale")
    # From when an event was due to be sent, so that a producer that is held up hides nothing.
    delays = [at - began - (number - first) // size * _TICK_SECONDS for number, at in arrivals]
    return np.array(delays), cost


async def _follow_alarms(
    rig: Rig, positions: Positions, finished: asyncio.Event
) -> list[tuple[int, float]]:
    """The id of each alarming event, and when a reader of committed records had it."""
    arrivals, decoder = [], msgspec.json.Decoder(Alarm)
    # A connection of its own: requests on one connection wait for each other.
    async with rig.another_client() as client:
        await client.partition_counts({part.topic for part in positions})
        while True:
            is_last = finished.is_set()
            fetched, now = await fetch(client, positions, 0.5, 1 << 20), time.perf_counter()
            for part, found in fetched.items():
                positions[part] = found.position
                alarms = [decoder.decode(record.value or b"") for record in found.records]
                arrivals += [(int(alarm.id), now) for alarm in alarms if alarm.alarm]
            if is_last and all(found.position >= found.end for found in fetched.values()):
                return arrivals


async def recovery(rig: Rig) -> Results:
    """Both rebuild an empty directory from the same records, timed from their assignment."""
    keys = rig.sized(100_000, KEYS)
    async with Worker(rig) as worker, Faust(rig) as faust:
        faust.kill()
        await worker.run(Stream(key_names(keys)).take(keys), warm=False)
        worker.stop()
        await _copy_states(rig, worker.topics.changelog, faust.topics.changelog)
        ours, theirs = [], []
        for _ in range(rig.repeats):
            elapsed = await _restart_empty(worker, keys)
            await worker.until(worker.is_ready)
            ours.append(elapsed())
            if (found := worker.metric("rfsstream_recovered_records_total")) < keys:
                raise BenchmarkError(f"the worker recovered {found:,.0f} of {keys:,} keys")
            worker.stop()

            elapsed = await _restart_empty(faust, keys)
            await faust.until(lambda: "table recovered" in faust.log)
            theirs.append(elapsed())
            await faust.until(lambda: "table holds" in faust.log)
            if f"table holds {keys} keys" not in faust.log:
                raise BenchmarkError(f"Faust did not recover {keys:,} keys:\n{faust.log}")
            faust.stop()
    ratios = [b.wall / a.wall for a, b in zip(ours, theirs, strict=True)]
    return Results(
        [Figure(f"Recovery of {keys:,} keys ÷ Faust's", ratios, "×")],
        {"Worker, recovering (per key)": ours, "Faust, recovering (per key)": theirs},
    )


async def _restart_empty(contender: Contender, keys: int) -> Callable[[], Timing]:
    contender.wipe()
    contender.start()
    await contender.until(lambda: "assigned partitions" in contender.log)
    return contender.stopwatch(keys)


async def _copy_states(rig: Rig, source: str, target: str) -> None:
    async for partition, records in rig.read(dict.fromkeys(partitions_of(source), 0)):
        states = [(partition, r.key, r.value) for r in records if r.key and r.key.startswith(KEY)]
        await rig.send(target, pack(states))


async def restart(rig: Rig) -> Results:
    stream, seconds, compiled = Stream(), [], []
    async with Worker(rig) as worker:
        await worker.run(stream.warm_up(), warm=False)
        for _ in range(rig.repeats):
            worker.stop()
            worker.start(NUMBA_DEBUG_CACHE="1")  # Numba then prints what it loads and saves
            seconds.append((await worker.run(stream.take(KEYS))).wall)
            if "[cache] data loaded" not in worker.log:
                raise BenchmarkError(f"Numba did not report on its cache:\n{worker.log}")
            compiled.append(worker.log.count("[cache] data saved"))
    return Results(
        [Figure("Functions compiled at a second start", compiled)],
        others=[Figure("From a second start to 1,000 committed scores", seconds, "s")],
    )


async def idle(rig: Rig) -> Results:
    shares = []
    async with Worker(rig) as worker:
        await worker.run(Stream().warm_up(), warm=False)
        await asyncio.sleep(_IDLE_SECONDS / 2)
        for _ in range(rig.repeats):
            elapsed = worker.stopwatch(0)
            await asyncio.sleep(_IDLE_SECONDS)
            _, cpu, wall = elapsed()
            shares.append(100 * cpu / wall)
        if not worker.is_ready():
            raise BenchmarkError(f"the idle worker is not running its partitions:\n{worker.log}")
    return Results([Figure(f"An idle worker with {PARTITIONS} partitions", shares, "% of a core")])
