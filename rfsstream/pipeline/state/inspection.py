"""A key's state, for a person to read."""

from typing import Any

from rfsstream.pipeline.settings.rules import Recipe
from rfsstream.pipeline.state.model import KeyState
from rfsstream.pipeline.timegrid import TimeGrid, parse_zone, rfc3339


def describe_key(key: str, state: KeyState, recipe: Recipe, frames: bool) -> dict[str, Any]:
    baseline = recipe.build().describe(state.learned, state.kind or "points", state.dimension)
    description = {
        "key": key,
        "detector": recipe.name,
        "alpha": recipe.context.alpha,
        "kind": state.kind,
        "dimension": state.dimension,
        "latest_event": state.latest if frames or state.latest is None else rfc3339(state.latest),
        "last_seen": rfc3339(state.seen),
        "incident": state.incident and {"id": state.incident, "cause": state.cause},
        "baseline": dict(baseline),
    }
    if state.parked:
        description["waiting_for_fit"] = True
    if windowing := state.windowing:
        grid = TimeGrid(windowing.grid[0], parse_zone(windowing.grid[1]))
        description["open_windows"] = [
            {"start": grid.name(index), "points": window.points}
            for index, window in sorted(windowing.open.items())
        ]
    return description
