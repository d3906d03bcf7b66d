"""The work of `rfsstream alarms`."""

import asyncio
import signal
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress

from rfsstream.cli.alarm_table import AlarmTable
from rfsstream.cli.rows import print_json_lines, wants_table
from rfsstream.config import Config
from rfsstream.kafka.subscribing import subscribe
from rfsstream.kafka.topics import Topics
from rfsstream.logs import configure_logs
from rfsstream.pipeline.globs import matcher
from rfsstream.pipeline.messages import Alarm
from rfsstream.pipeline.timegrid import parse_zone


def follow_alarms(
    config: Config, glob: str, only_new: bool, follow: bool, as_json: bool, alertmanager: str | None
) -> None:
    configure_logs(config.log_format, config.log_level)
    table = AlarmTable(parse_zone(config.timezone), ids=True)
    matches = matcher(glob)

    async def run() -> None:
        if task := asyncio.current_task():
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        caught_up = asyncio.Event()
        batches = subscribe(config, Topics(config).alarms, Alarm, only_new, follow, caught_up)
        async with aclosing(batches):
            chosen = ([alarm for alarm in batch if matches(alarm.key)] async for batch in batches)
            if alertmanager:
                from rfsstream.kafka.alertmanager import forward

                await forward(_one_by_one(chosen), caught_up, alertmanager, config.name)
                return
            async for batch in chosen:
                if wants_table(as_json):
                    table.print(batch)
                else:
                    print_json_lines(batch)

    with suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(run())


async def _one_by_one(batches: AsyncIterator[list[Alarm]]) -> AsyncIterator[Alarm]:
    async for batch in batches:
        for alarm in batch:
            yield alarm
