"""`rfsstream score`."""

from pathlib import Path
from typing import Annotated

import typer

from rfsstream.cli.options import (
    ConfigOption,
    DetectorOptions,
    Files,
    PointOptions,
    TableOptions,
    config_from,
    flag,
)


def score(
    files: Files,
    config: ConfigOption,
    detector: DetectorOptions,
    points: PointOptions,
    table: TableOptions,
    alarms: Annotated[
        Path | None, flag("FILE", "Write the alarms here: CSV for a .csv name, or else JSON Lines.")
    ] = None,
    report: Annotated[Path | None, flag("FILE.html", "Write a page of charts here.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print scores even on a terminal.")] = False,
) -> None:
    """Score files as the worker would, with no broker.

    Prints one score a line as JSON when piped, and a table of alarms on a terminal.
    """
    from rfsstream.cli.actions.score import score_files

    score_files(files, config_from(config, detector, points), table, alarms, report, json)
