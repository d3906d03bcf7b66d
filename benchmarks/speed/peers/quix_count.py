"""Quix Streams: decode the JSON, update the key's state, write one small record.

Its defaults are its cheapest mode: at least once, with a checkpoint every five seconds.
"""

import sys
from typing import Any

from quixstreams import Application, State

NO_TELEMETRY = {"enable.metrics.push": False}


def count(event: dict[str, Any], state: State) -> dict[str, Any]:
    total = state.get("points", 0) + len(event["points"])
    state.set("points", total)
    return {"id": event["id"], "total": total}


def main(broker: str, name: str, directory: str) -> None:
    app = Application(
        broker,
        consumer_group=name,
        auto_offset_reset="earliest",
        state_dir=directory,
        consumer_extra_config=NO_TELEMETRY,
        producer_extra_config=NO_TELEMETRY,
    )
    events = app.dataframe(app.topic(f"{name}.events", value_deserializer="json"))
    events.apply(count, stateful=True).to_topic(app.topic(f"{name}.scores"))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
