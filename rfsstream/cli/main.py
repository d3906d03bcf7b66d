"""The `rfsstream` program. Commands import what they need when they run, so that help is quick."""

import os
import sys

import typer

from rfsstream.cli.broker import broker
from rfsstream.cli.study import study
from rfsstream.cli.terminal import plain
from rfsstream.errors import RfsstreamError, SettingsError

app = typer.Typer(
    help="Find anomalies in streams of point patterns.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(broker)
app.command()(study)


@app.callback()
def _program() -> None:
    pass


def main() -> None:
    try:
        app()
    except RfsstreamError as error:
        print(f"error: {plain(str(error), keep_lines=True)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
    except BrokenPipeError:
        # The reader has what it wants, as with `| head`. Keep Python from flushing into the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
