"""A stock Faust agent: decode the JSON, update a RocksDB table, write one small record.

It has the speed-ups that Faust's manual lists (its C extensions, uvloop and orjson). The lines that
it prints let the benchmark time the table's recovery.
"""

import asyncio
import sys
from typing import Any

import faust
import uvloop


def main(broker: str, name: str, directory: str) -> None:
    asyncio.set_event_loop(loop := uvloop.new_event_loop())
    app = faust.App(
        name,
        broker=f"kafka://{broker}",
        store="rocksdb://",
        datadir=directory,
        topic_partitions=8,
        web_enabled=False,
        loop=loop,
    )
    events = app.topic(f"{name}.events", key_serializer="raw")
    scores = app.topic(f"{name}.scores", key_serializer="raw")

    async def report_recovery() -> None:
        print("table recovered", flush=True)
        print(f"table holds {len(table)} keys", flush=True)

    table = app.Table("state", key_type=bytes, value_type=bytes, on_recover=report_recovery)

    @app.on_partitions_assigned.connect
    async def report_assignment(*_: Any, **__: Any) -> None:
        print("assigned partitions", flush=True)

    @app.agent(events)
    async def count(stream: Any) -> None:
        async for key, event in stream.items():
            total = int(table.get(key, 0)) + len(event["points"])
            table[key] = b"%d" % total
            await scores.send(key=key, value={"id": event["id"], "total": total})

    worker = faust.Worker(app, loglevel="warning", quiet=True, redirect_stdouts=False)
    worker.execute_from_commandline()


if __name__ == "__main__":
    main(*sys.argv[1:])
