"""A key's state, for a person to read."""

from typing import Any

from rfsstream.pipeline.settings.rules import Recipe
from rfsstream.pipeline.state.model import KeyState
from rfsstream.pipeline.timegrid import TimeGrid, parse_zone, rfc3339


def describe_key(key: str, state: KeyState, recipe: Recipe, frames: bool) -> dict[str, Any]:
    baseline = recipe.build().describe(
        state.detector.learned, state.detector.kind or "points", state.detector.dimension
    )
    description = {
        "key": key,
        "detector": recipe.name,
        "alpha": recipe.context.alpha,
        "kind": state.detector.kind,
        "dimension": state.detector.dimension,
        "latest_event": state.arrival.latest_time
        if frames or state.arrival.latest_time is None
        else rfc3339(state.arrival.latest_time),
        "last_seen": rfc3339(state.timers.last_seen),
        "incident": state.incident.id and {"id": state.incident.id, "cause": state.incident.cause},
        "baseline": dict(baseline),
    }
    if state.pending:
        description["waiting_for_fit"] = True
    if windowing := state.windowing:
        grid = TimeGrid(windowing.grid[0], parse_zone(windowing.grid[1]))
        description["open_windows"] = [
            {"start": grid.name(index), "points": window.points}
            for index, window in sorted(windowing.open.items())
        ]
    return description
