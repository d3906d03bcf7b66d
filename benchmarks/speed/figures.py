"""Measurements, and the tables that show them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple, TypedDict


class Timing(NamedTuple):
    events: int
    cpu: float
    wall: float


@dataclass(frozen=True)
class Figure:
    """One quantity, with a value for each repeat."""

    name: str
    values: Sequence[float]
    unit: str = ""

    def spread(self) -> str:
        text = f"{format_number(median(self.values))} {self.unit}".strip()
        low, high = format_number(min(self.values)), format_number(max(self.values))
        return text if low == high else f"{text} ({low}–{high})"


class UnitCosts(TypedDict, total=False):
    """What the sizing guide is worked out from."""

    cpu_seconds: float  # of an event whose key is not in the cache
    changelog_bytes: float  # written for such an event
    state_bytes: float  # of one key's entries
    disk_bytes: float  # of one key in RocksDB


@dataclass
class Results:
    ratios: list[Figure] = field(default_factory=list)
    timings: dict[str, list[Timing]] = field(default_factory=dict)
    others: list[Figure] = field(default_factory=list)
    costs: UnitCosts = field(default_factory=UnitCosts)

    def extend(self, more: "Results") -> None:
        self.ratios += more.ratios
        self.timings |= more.timings
        self.others += more.others
        self.costs |= more.costs

    def markdown(self) -> str:
        tables = [
            table(("Comparison", "Median (range)"), [(f.name, f.spread()) for f in self.ratios]),
            table(
                ("Run", "CPU µs per record", "Records per second"),
                [_costs(name, timings) for name, timings in self.timings.items()],
            ),
            table(("Quantity", "Median (range)"), [(f.name, f.spread()) for f in self.others]),
        ]
        return "\n\n".join(filter(None, tables))


def speed_ratios(ours: Iterable[Timing], theirs: Iterable[Timing]) -> list[float]:
    """For each repeat, our events per CPU-second over theirs."""
    return [(b.cpu / b.events) / (a.cpu / a.events) for a, b in zip(ours, theirs, strict=True)]


def _costs(name: str, timings: list[Timing]) -> tuple[str, str, str]:
    cpu = Figure(name, [1e6 * timing.cpu / timing.events for timing in timings])
    rate = Figure(name, [timing.events / timing.wall for timing in timings])
    return name, cpu.spread(), rate.spread()


def format_number(value: float) -> str:
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
