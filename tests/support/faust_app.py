"""A user's own Faust app, with `detect` in it. It runs as a program, and notes each alarm."""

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


@app.agent(found.alarms)
async def page(alarms):
    async for alarm in alarms:
        with open("pages", "a") as pages:  # noqa: PTH123
            print(alarm["incident"], alarm["type"], file=pages)


if __name__ == "__main__":
    app.main()
