"""Running the `rfsstream` program, and writing its input."""

import json
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import BytesIO, TextIOWrapper
from typing import NamedTuple
from unittest.mock import patch

from rfsstream.cli.main import main

PROGRAM = [sys.executable, "-m", "rfsstream"]


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def json_lines(self):
        assert self.status == 0, self.err
        return json_lines(self.out)


def run_program(*arguments):
    """In the test's own process, which spares a start-up."""
    out, err = (TextIOWrapper(BytesIO(), "utf-8", write_through=True) for _ in range(2))
    status = 0
    with (
        patch("sys.argv", ["rfsstream", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Run(status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())


def spawn_program(*arguments, input=None, env=None, status=0):
    """In a process of its own, which must end with this status."""
    done = subprocess.run(
        [*PROGRAM, *map(str, arguments)],
        input=input,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == status, done.stderr
    return Run(done.returncode, done.stdout, done.stderr)


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def write_events(path, events):
    path.write_text(
        "".join(json.dumps(e, default=lambda array: array.tolist()) + "\n" for e in events)
    )
    return path
