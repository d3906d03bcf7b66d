"""The usual fleet: many keys past their warm-up, each of which sends now and then."""

import os
import re
import shutil
from collections import defaultdict
from statistics import median

import numpy as np

from benchmarks.speed.contenders import Worker
from benchmarks.speed.events import KEYS, Stream, key_names, pack
from benchmarks.speed.figures import Figure, Results, Timing, speed_ratios
from benchmarks.speed.lanes import Lane, in_turn, usual_lane
from benchmarks.speed.rig import BenchmarkError, Rig, partitions_of

_FLEET, _TEMPLATES = 1_000_000, 5000
_ROUNDS = 64  # of one event for each key
_SEEDING_STEP = 10_000
_DISK_FACTOR = 5  # the changelog and RocksDB each hold a state twice, and compaction needs room
_TEMPLATE_KEY = re.compile(rb"old-\d{7}")

Entries = list[tuple[bytes, bytes]]


class FleetWorker(Worker):
    async def finish_background_work(self) -> None:
        await self.until_quiet()  # RocksDB's compactions are part of a burst's cost


async def storage(rig: Rig) -> Results:
    """A round is committed before the next is sent, so no key repeats within a checkpoint."""
    keys = rig.sized(_TEMPLATES, KEYS)
    async with Worker(rig) as worker:
        stream, topics = Stream(key_names(keys)), worker.topics
        await worker.warm_up(stream)
        logs = topics.events, topics.scores, topics.changelog
        before = {topic: rig.log_bytes(topic) for topic in logs}
        for _ in range(_ROUNDS):
            await worker.run(stream.take(keys))
        event, score, change = ((rig.log_bytes(t) - before[t]) / (_ROUNDS * keys) for t in logs)
    return Results(
        [Figure("Changelog per event, if no key repeats in a checkpoint", [change], "bytes")],
        others=[
            Figure("An event in Kafka", [event], "bytes"),
            Figure("A score in Kafka", [score], "bytes"),
        ],
    )


async def million_keys(rig: Rig) -> Results:
    async with Worker(rig) as small, FleetWorker(rig) as large:
        usual = await usual_lane(small)
        lane, state, restore = await seeded_lane(large)
        before = rig.log_bytes(large.topics.changelog)
        few, many = await in_turn(rig, usual, lane)
        written = rig.log_bytes(large.topics.changelog) - before
        large.stop()
        keys = len(lane.stream.keys)
        disk = sum(path.stat().st_size for path in large.data_dir.rglob("*.sst")) / keys
    name, change = f"{keys:,} keys, all active", written / sum(timing.events for timing in many)
    return Results(
        [
            Figure(f"{name} ÷ 1,000 keys", speed_ratios(many, few), "×"),
            Figure(f"{name}: peak resident memory", [large.peak_memory / 1e9], "GB"),
        ],
        {
            f"Worker, {name}": many,
            "Worker, 1,000 keys beside them": few,
            f"Worker, starting and restoring {keys:,} keys (per key)": [restore],
        },
        [
            Figure("Peak resident memory, 1,000 keys", [small.peak_memory / 1e9], "GB"),
            Figure(f"Changelog per event, {name}", [change], "bytes"),
            Figure("A key's entries: its snapshot and its patch", [state], "bytes"),
            Figure(f"RocksDB per key, {name}", [disk], "bytes"),
        ],
        {
            "cpu_seconds": median(timing.cpu / timing.events for timing in many),
            "changelog_bytes": change,
            "state_bytes": state,
            "disk_bytes": disk,
        },
    )


async def seeded_lane(worker: Worker) -> tuple[Lane, float, Timing]:
    """A lane whose bursts reach every key, the bytes of a key's entries, and the time to restore.

    To warm up so many keys would take hours. So each is given the entries of one that did warm up.
    """
    rig = worker.rig
    keys = rig.sized(_FLEET, 2 * KEYS)
    templates, sent = await _templates(worker)
    worker.stop()
    state = sum(len(name) + len(value) for own in templates for name, value in own) / len(templates)
    if (needed := _DISK_FACTOR * state * keys) > shutil.disk_usage(rig.directory).free:
        raise BenchmarkError(f"{keys:,} keys need {needed / 1e9:.0f} GB free in {rig.directory}")
    stream = Stream(_names(keys, b"new"), sent=sent)
    for start in range(0, keys, _SEEDING_STEP):
        stop = start + _SEEDING_STEP
        placed = zip(stream.keys[start:stop], stream.partitions[start:stop], strict=True)
        seeds = pack(
            (partition, _TEMPLATE_KEY.sub(key, name), value)
            for key, partition in placed
            # Neighbours in RocksDB have different templates, or they would compress too well.
            for name, value in templates[int(key[4:]) % len(templates)]
        )
        await rig.send(worker.topics.changelog, seeds)
    worker.start()
    elapsed = worker.stopwatch(keys)
    await worker.until(worker.is_ready)
    restore = elapsed()
    # The first burst is not timed: it fills the caches.
    lane = Lane(worker, stream, -(-keys // (rig.repeats + 1)))
    await worker.run(stream.take(lane.records))
    os.sync()
    return lane, state, restore


def _names(keys: int, prefix: bytes) -> list[bytes]:
    """Of one length whatever their number, so that one can replace another in an entry's name."""
    return [b"%s-%07d" % (prefix, n) for n in np.random.default_rng(0).permutation(keys).tolist()]


async def _templates(worker: Worker) -> tuple[list[Entries], int]:
    """The changelog's entries for each of many warm keys, and how many events they took.

    After the warm-up, the keys get from 0 to 63 more events, one in a checkpoint. So work that is
    done for every so many events of a key falls evenly on the fleet's bursts.
    """
    stream = Stream(_names(worker.rig.sized(_TEMPLATES, KEYS), b"old"))
    await worker.warm_up(stream)
    for done in range(1, _ROUNDS):
        await worker.run(
            stream.take_for(np.flatnonzero(np.arange(len(stream.keys)) % _ROUNDS >= done))
        )
    latest: dict[bytes, bytes | None] = {}
    async for _, records in worker.rig.read(
        dict.fromkeys(partitions_of(worker.topics.changelog), 0)
    ):
        latest |= {record.key: record.value for record in records if record.key}
    entries: dict[bytes, Entries] = defaultdict(list)
    for name, value in latest.items():
        if value is not None and (key := _TEMPLATE_KEY.search(name)):
            entries[key[0]].append((name, value))
    if len(entries) != len(stream.keys):
        raise BenchmarkError(f"the changelog has {len(entries):,} of {len(stream.keys):,} keys")
    return list(entries.values()), stream.sent
