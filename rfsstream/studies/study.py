"""What a study is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from rfsstream.errors import needs_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Called with the steps done so far, and the steps in all.
Progress = Callable[[int, int], None]


def no_progress(done: int, total: int) -> None:
    """For callers that show none."""


@dataclass(frozen=True)
class Options:
    seed: int = 0
    data: Path | None = None  # a file or folder, for the studies that use real data
    quick: bool = False  # a much smaller simulation: seconds, but noisier


@dataclass(frozen=True)
class Table:
    """Rows that share their keys, which are the column headings."""

    title: str
    rows: list[dict[str, Any]]


@dataclass(frozen=True)
class Result:
    title: str
    tables: dict[str, Table]  # by a short name, which is the table's key in JSON
    draw: Callable[["Figure"], None]  # fills an empty figure, and may set its size
    notes: list[str] = field(default_factory=list)  # sentences printed under the tables
    details: dict[str, Any] = field(default_factory=dict)  # in JSON only, such as whole curves

    def to_json(self, **header: Any) -> bytes:
        """NumPy values become plain ones, and NaN becomes null."""
        body = {
            "title": self.title,
            "tables": {name: table.rows for name, table in self.tables.items()},
            "notes": self.notes,
            "details": self.details,
        }
        return msgspec.json.encode(header | body, enc_hook=lambda value: value.tolist())

    def figure(self) -> "Figure":
        figure = blank_figure()
        self.draw(figure)
        return figure


def blank_figure() -> "Figure":
    """A figure that needs no display. Matplotlib is imported only here."""
    with needs_extra("studies"):
        from matplotlib.figure import Figure
    return Figure(figsize=(10, 6), dpi=120, layout="constrained")
