"""A user's own Faust app, with `detect` in it. It runs as a program, and notes each alarm."""

import asyncio
import json
import os

import faust

from rfsstream.faust import detect

name = os.environ["APP_NAME"]
app = faust.App(
    name,
    broker=f"kafka://{os.environ['APP_BROKER']}",
    topic_partitions=2,
    stream_recovery_delay=0.1,
)
found = detect(app, app.topic(f"{name}.input"), name=name, **json.loads(os.environ["APP_SETTINGS"]))
seek = app.transport.Consumer.perform_seek


async def seek_slowly(consumer):
    """As on a busy machine, where records arrive before Faust's recovery has ended."""
    await seek(consumer)
    await asyncio.sleep(0.2)


app.transport.Consumer.perform_seek = seek_slowly


@app.agent(found.alarms)
async def page(alarms):
    async for alarm in alarms:
        with open("pages", "a") as pages:  # noqa: PTH123
            print(alarm["incident"], alarm["type"], file=pages)


if __name__ == "__main__":
    app.main()
