"""Printing a list: a table on a terminal, and JSON Lines when piped."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from rich.cells import cell_len

from rfsstream.cli.terminal import plain
from rfsstream.pipeline.messages import encode

_ROWS_AT_ONCE = 10_000
_WIDEST = 48  # a longer cell is printed whole, and pushes the rest of its own line aside
# JSON escapes the other control characters. Terminals act on these too.
_CONTROLS = re.compile(rb"\x7f|\xc2[\x80-\x9f]")


def wants_table(as_json: bool) -> bool:
    return sys.stdout.isatty() and not as_json


def print_json_lines(rows: Iterable[object]) -> None:
    source = iter(rows)
    while lines := b"".join([encode(row) + b"\n" for row in islice(source, _ROWS_AT_ONCE)]):
        if not lines.isascii() or b"\x7f" in lines:
            lines = _CONTROLS.sub(lambda found: b"\\u%04x" % found[0][-1], lines)
        sys.stdout.buffer.write(lines)
    sys.stdout.buffer.flush()


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first rows set the widths, so that a long list is never held as text."""
    source = ([cell if cell.isprintable() else plain(cell) for cell in row] for row in rows)
    block, widths = [list(headings), *islice(source, _ROWS_AT_ONCE)], [0] * len(headings)
    while block:
        for index, column in enumerate(zip(*block, strict=True)):
            widths[index] = min(_WIDEST, max(widths[index], *map(_measure(column), column)))
        sys.stdout.write(
            "".join(["  ".join(map(_padded, row, widths)).rstrip() + "\n" for row in block])
        )
        block = list(islice(source, _ROWS_AT_ONCE))
    sys.stdout.flush()


def _measure(column: Sequence[str]) -> Callable[[str], int]:
    return len if all(map(str.isascii, column)) else cell_len


def _padded(cell: str, width: int) -> str:
    return cell.ljust(width) if cell.isascii() else cell + " " * (width - cell_len(cell))
