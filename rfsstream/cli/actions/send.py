"""The work of `rfsstream send`."""

import asyncio
import sys

from rfsstream.cli.inputs import layout_from, reading
from rfsstream.cli.options import TableOptions
from rfsstream.config import Config
from rfsstream.files.outgoing import event_records, point_records
from rfsstream.kafka.publishing import publish
from rfsstream.kafka.topics import Topics
from rfsstream.pipeline.wording import counted


def send_files(files: list[str], config: Config, table: TableOptions, as_points: bool) -> None:
    layout, topics = layout_from(config, table), Topics(config)
    topic, records = (topics.points, point_records) if as_points else (topics.events, event_records)
    with reading("sending") as (tally, progress):
        sent = asyncio.run(publish(config, topic, records(files, layout, tally, progress)))
    print(f"sent {counted(sent, 'record')} to {topic}", file=sys.stderr)
