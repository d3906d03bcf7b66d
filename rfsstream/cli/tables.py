"""Figures and tables of figures, printed for people."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.table import Table

from rfsstream.cli.terminal import console, plain


def readable(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{readable(name)} {readable(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        nested = any(isinstance(item, list | tuple | Mapping) for item in value)
        return ("; " if nested else ", ").join(map(readable, value)) or "none"
    return plain(str(value))


def print_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    out = console()
    if not out.is_terminal:
        out.width = 200  # a file or a pipe has no edge to fold at
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [[readable(row.get(column)) for column in columns] for row in rows]
    for column, texts in zip(columns, zip(*cells, strict=True), strict=True):
        is_text = any(isinstance(row.get(column), str) for row in rows)
        heading = plain(column.replace("_", " "))
        # On a screen, wrap the headings before any value has to be folded.
        width = max(map(cell_len, [*texts, *heading.split()])) if out.is_terminal else None
        table.add_column(
            heading, justify="left" if is_text else "right", overflow="fold", max_width=width
        )
    for line in cells:
        table.add_row(*line)
    out.print(f"\n{plain(title)}", style="bold")
    out.print(table)
