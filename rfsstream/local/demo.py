"""The demo's machinery: a broker and a worker of its own, with the flights sent through them."""

import asyncio
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import aclosing, contextmanager
from itertools import count, groupby
from pathlib import Path

from msgspec.structs import replace

from rfsstream.config import ENVIRONMENT_PREFIX, Config
from rfsstream.errors import RfsstreamError
from rfsstream.kafka.publishing import publish
from rfsstream.kafka.subscribing import subscribe
from rfsstream.kafka.topics import Topics
from rfsstream.local.flights import SETTINGS
from rfsstream.local.processes import TetheredProcess
from rfsstream.pipeline.decoding.events import encode_event
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import Alarm, Score

_START_SECONDS = 300.0  # a first start compiles the detector
_REPLAY_SECONDS = 4.0  # for the whole year: slow enough to see alarms arrive
_FEED_SECONDS_PER_DAY = 1.0


class DemoWorker:
    def __init__(self, process: TetheredProcess, log: Path) -> None:
        self._process, self._log = process, log

    def check(self) -> None:
        if self._process.wait(0) is not None:
            raise RfsstreamError(f"the demo's worker stopped:\n{self._log.read_text()[-2000:]}")

    def wait_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while " INFO ready" not in self._log.read_text():
            self.check()
            if time.monotonic() > deadline:
                raise RfsstreamError("the demo's worker did not become ready")
            time.sleep(0.1)


@contextmanager
def demo_worker(config: Config, directory: Path) -> Iterator[DemoWorker]:
    flags = {"broker": config.broker, "http": config.http, "data-dir": str(directory / "worker")}
    flags |= {"partitions": "3", **SETTINGS}
    command = [sys.executable, "-m", "rfsstream", "worker"]
    command += [f"--{name}={value}" for name, value in flags.items()]
    # Settings meant for the user's own cluster must not reach this one.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ENVIRONMENT_PREFIX)}
    log = directory / "worker.log"
    with log.open("wb") as errors:
        process = TetheredProcess(command, stderr=errors, env=environment)
    try:
        worker = DemoWorker(process, log)
        worker.wait_ready()
        yield worker
    finally:
        process.stop(10)


async def replay(
    config: Config, events: list[Event], worker: DemoWorker, show: Callable[[list[Alarm]], None]
) -> tuple[list[Score], list[Alarm]]:
    """Send the events, show alarms as they arrive, and return the scores in the events' order."""
    topics = Topics(config)
    scores: dict[str, Score] = {}
    shown: set[tuple[str, str]] = set()

    def show_new(batch: list[Alarm]) -> None:
        show(sorted((a for a in batch if (a.id, a.type) not in shown), key=lambda a: str(a.time)))
        shown.update((alarm.id, alarm.type) for alarm in batch)

    async def follow_alarms() -> None:
        async for batch in subscribe(config, topics.alarms, Alarm):
            show_new(batch)

    async def collect_scores() -> None:
        async with aclosing(subscribe(config, topics.scores, Score)) as batches:
            async for batch in batches:
                worker.check()
                scores.update((score.id, score) for score in batch)
                if len(scores) == len(events):
                    return

    days = _by_day(events)
    following = asyncio.create_task(follow_alarms())
    try:
        sending = publish(config, topics.events, _paced(days, _REPLAY_SECONDS / len(days)))
        await asyncio.gather(sending, collect_scores())
    finally:
        following.cancel()
    # The last alarms were committed with the last scores, and may not have been shown yet.
    await asyncio.sleep(0.2)
    everything = subscribe(config, topics.alarms, Alarm, follow=False)
    alarms = [alarm async for batch in everything for alarm in batch]
    show_new(alarms)
    return [scores[event.id] for event in events], alarms


async def feed(config: Config, events: list[Event]) -> None:
    """Send a day's flights each second, year after year, as if they were happening now."""

    def days() -> Iterator[list[Event]]:
        for year in count():
            for day in _by_day(events):
                yield [replace(event, id=f"{event.id}#{year}", time=None) for event in day]

    await publish(config, Topics(config).events, _paced(days(), _FEED_SECONDS_PER_DAY))


def _by_day(events: list[Event]) -> list[list[Event]]:
    return [list(day) for _, day in groupby(events, lambda event: event.time)]


def _paced(days: Iterable[list[Event]], pause: float) -> Iterator[list[tuple[str, bytes]]]:
    for day in days:
        yield [(event.key, encode_event(event)) for event in day]
        time.sleep(pause)
