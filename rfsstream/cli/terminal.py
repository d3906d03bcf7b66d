"""Printing for people. Users' text stays text: no markup, and no control characters."""

from rich.console import Console


def plain(text: str, keep_lines: bool = False) -> str:
    """The text with whatever a terminal would act on shown as an escape."""
    return "".join(
        char if char.isprintable() or (keep_lines and char == "\n") else ascii(char)[1:-1]
        for char in text
    )


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)
