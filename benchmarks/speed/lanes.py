"""A lane is a contender with a stream of its own. Lanes are timed in turn."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.speed.contenders import Contender, Worker
from benchmarks.speed.events import Stream
from benchmarks.speed.figures import Timing
from benchmarks.speed.rig import Rig

BURST = 200_000


class Lane(NamedTuple):
    contender: Contender
    stream: Stream
    records: int  # in each burst


class Workload(NamedTuple):
    """What a lane is made from."""

    name: str
    contender: type[Contender]
    stream: Callable[[], Stream] = Stream
    records: int = BURST

    async def warmed(self, contender: Contender) -> Lane:
        await contender.warm_up(stream := self.stream())
        return Lane(contender, stream, contender.rig.sized(self.records, len(stream.keys)))


EVENTS = Workload("Worker", Worker)
usual_lane = EVENTS.warmed


async def in_turn(rig: Rig, *lanes: Lane) -> list[list[Timing]]:
    """Each lane's timings. Lanes alternate, so that a slow spell of the machine hits them all."""
    timings: list[list[Timing]] = [[] for _ in lanes]
    for _ in range(rig.repeats):
        for (contender, stream, records), own in zip(lanes, timings, strict=True):
            own.append(await contender.run(stream.take(records)))
    return timings
