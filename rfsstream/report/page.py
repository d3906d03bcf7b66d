"""Gathers scores as they are made, and writes the page."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from html import escape
from pathlib import Path

from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import Alarm, Score


class Report:
    def __init__(
        self, title: str, zone: tzinfo, alpha_of: Callable[[str], float], features: Sequence[str]
    ) -> None:
        self._title = title
        self._windows = 0

    def add(self, events: list[Event], scores: list[Score], alarms: list[Alarm]) -> None:
        self._windows += len(scores)

    def write(self, path: str | Path) -> None:
        Path(path).write_text(f"<h1>{escape(self._title)}</h1>{self._windows} windows", "utf-8")
