"""What a step of the pipeline gives back."""

from collections import Counter
from dataclasses import dataclass, field

from rfsstream.errors import InputError
from rfsstream.pipeline.events import Event
from rfsstream.pipeline.messages import Alarm, Score


@dataclass(slots=True)
class Outcome:
    """Scores and alarms, in the order of their events."""

    scores: list[Score] = field(default_factory=list)
    alarms: list[Alarm] = field(default_factory=list)
    # Events that came from state, such as closed windows. Input carries its own refusals.
    refused: list[tuple[Event, InputError]] = field(default_factory=list)
    causes: Counter[tuple[str, str]] = field(default_factory=Counter)  # by detector and cause
    restarted: dict[str, str] = field(default_factory=dict)  # keys that start afresh, and why
    # For each point that was refused as late, how far behind its key's clock it was.
    lateness: list[float] = field(default_factory=list)
    backfilled: int = 0  # windows of history that were learned from

    def extend(self, later: "Outcome") -> None:
        self.scores += later.scores
        self.alarms += later.alarms
        self.refused += later.refused
        self.causes += later.causes
        self.restarted |= later.restarted
        self.lateness += later.lateness
        self.backfilled += later.backfilled
