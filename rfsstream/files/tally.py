"""The account of a reading: every row is used, filtered out, or skipped for a stated reason."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rfsstream.pipeline.batch import EventBatch
from rfsstream.pipeline.wording import counted

PLACES_SHOWN = 5


@dataclass
class Skips:
    """The rows skipped for one reason. `message` is about the first of them."""

    message: str
    count: int = 0
    places: list[str] = field(default_factory=list)


@dataclass
class Tally:
    rows: int = 0  # all rows of data, skipped and filtered ones too; not headers or blank rows
    filtered: int = 0
    skips: dict[str, Skips] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    features: tuple[str, ...] = ()  # known by the time that the first events are yielded

    @property
    def skipped(self) -> int:
        return sum(skips.count for skips in self.skips.values())

    def skip(self, reason: str, place: str, message: str) -> None:
        self.skip_many(reason, [place], message, 1)

    def skip_many(self, reason: str, places: Sequence[str], message: str, count: int) -> None:
        """Count `count` rows, of which `places` are the first."""
        skips = self.skips.setdefault(reason, Skips(message))
        skips.count += count
        skips.places += places[: PLACES_SHOWN - len(skips.places)]

    def skip_refused(self, batch: EventBatch[Any]) -> None:
        """Count the batch's refused events among what was skipped."""
        for identity, error in zip(batch.ids, batch.refusals, strict=True):
            if error is not None:
                self.skip(error.reason, identity[:100], str(error))

    def note(self, message: str) -> None:
        """Record a guess that the user should know of."""
        if message not in self.notes:
            self.notes.append(message)

    def lines(self) -> list[str]:
        """The account, for a person. It holds text from the files: escape it before printing."""
        totals = f"read {counted(self.rows, 'row')}"
        if self.filtered:
            totals += f", left out {self.filtered:,} by --where"
        if self.skipped:
            totals += f", skipped {self.skipped:,}"
        lines = [totals]
        for reason, skips in self.skips.items():
            places = ", ".join(skips.places) + ", ..." * (skips.count > len(skips.places))
            lines.append(f"  {skips.count:,} {reason} ({places}): {skips.message}")
        return lines + self.notes
