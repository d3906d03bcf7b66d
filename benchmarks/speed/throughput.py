"""The worker at full load: beside its peers, and beside itself on other kinds of stream."""

from functools import partial
from statistics import median

from benchmarks.speed.contenders import Contender, Copy, Faust, Quix, Worker
from benchmarks.speed.events import KEYS, PARTITIONS, Stream
from benchmarks.speed.figures import Figure, Results, Timing, speed_ratios
from benchmarks.speed.rig import BenchmarkError, Rig

BURST = 200_000
_LOAD_STEP = 100_000

Lane = tuple[Contender, Stream, int]  # and the events in each of its bursts


async def in_turn(rig: Rig, *lanes: Lane) -> list[list[Timing]]:
    """Each lane's timings. Lanes alternate, so that a slow spell of the machine hits them all."""
    timings: list[list[Timing]] = [[] for _ in lanes]
    for _ in range(rig.repeats):
        for (contender, stream, events), own in zip(lanes, timings, strict=True):
            own.append(await contender.run(stream.take(events)))
    return timings


async def warmed(contender: Contender, stream: Stream, events: int) -> Lane:
    await contender.run(stream.warm_up(), warm=False)
    return contender, stream, events


async def usual_lane(worker: Worker) -> Lane:
    return await warmed(worker, Stream(), worker.rig.sized(BURST, KEYS))


async def _beside(
    peer_type: type[Contender], name: str, events: int, target: float | None, rig: Rig
) -> Results:
    async with Worker(rig) as worker, peer_type(rig) as peer:
        stream = Stream()
        await peer.run(stream.take(2 * KEYS))  # a peer has no warm-up, but its keys must exist
        lanes = await usual_lane(worker), (peer, stream, rig.sized(events, KEYS))
        ours, theirs = await in_turn(rig, *lanes)
    return Results(
        [Figure(f"Worker ÷ {name}", speed_ratios(ours, theirs), "×", at_least=target)],
        {f"Worker, beside {name}": ours, name: theirs},
    )


quix = partial(_beside, Quix, "Quix Streams", BURST, 2)
faust = partial(_beside, Faust, "Faust agent", BURST // 40, 30)
copy = partial(_beside, Copy, "aiokafka batch copy", BURST, None)


async def busy_key(rig: Rig) -> Results:
    async with Worker(rig) as worker:
        usual = await usual_lane(worker)
        busy = await warmed(worker, Stream(1, prefix="busy"), usual[2])
        many, one = await in_turn(rig, usual, busy)
    return Results(
        [Figure("One busy key ÷ 1,000 keys", speed_ratios(one, many), "×", at_least=0.8)],
        {"Worker, one busy key": one},
    )


async def million_keys(rig: Rig) -> Results:
    """Every key is given one event. Then the load falls on 1% of them, and then on all."""
    keys, active = rig.sized(1_000_000, 2 * KEYS), rig.sized(10_000, KEYS)
    async with Worker(rig) as small, Worker(rig) as large:
        usual, idle = await usual_lane(small), Stream(keys - active, prefix="idle")
        while remaining := keys - active - idle.sent:
            await large.run(idle.take(min(remaining, _LOAD_STEP)), warm=False)
        few, cached = await in_turn(rig, usual, await warmed(large, Stream(active), usual[2]))
        memory = large.peak_memory
        spread = [await large.run(idle.take(usual[2] // 4), warm=False) for _ in few]
        if (found := large.metric("rfsstream_keys")) != keys:
            raise BenchmarkError(f"the worker holds {found:,.0f} of {keys:,} keys")
    some, every = f"{keys:,} keys, {active:,} active", f"{keys:,} keys, all active"
    return Results(
        [
            Figure(f"{some} ÷ 1,000 keys", speed_ratios(cached, few), "×", at_least=0.5),
            Figure(f"{some}: peak resident memory", [memory / 1e9], "GB", at_most=1.5),
            Figure(f"{every} ÷ 1,000 keys", speed_ratios(spread, few), "×"),
            Figure(f"{every}: peak resident memory", [large.peak_memory / 1e9], "GB"),
        ],
        {f"Worker, {some}": cached, f"Worker, {every}": spread},
        [Figure("Peak resident memory, 1,000 keys", [small.peak_memory / 1e9], "GB")],
        {"cpu_seconds": median(timing.cpu / timing.events for timing in spread)},
    )


async def large_patterns(rig: Rig) -> Results:
    async with Worker(rig) as worker:
        lanes = [
            await warmed(worker, Stream(PARTITIONS, size, f"of-{size}"), rig.sized(events, 40))
            for size, events in ((1000, 2000), (10_000, 200))
        ]
        small, large = await in_turn(rig, *lanes)
    return Results(
        [Figure("Cost of 10,000 ÷ 1,000 points", speed_ratios(small, large), "×", at_most=12)],
        {"Worker, 1,000 points an event": small, "Worker, 10,000 points an event": large},
    )
