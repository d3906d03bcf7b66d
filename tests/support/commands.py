"""Run the `rfsstream` program inside the test's process, which spares a start-up for each call."""

import json
from contextlib import redirect_stderr, redirect_stdout
from io import BytesIO, TextIOWrapper
from typing import NamedTuple
from unittest.mock import patch

from rfsstream.cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def json_lines(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


def run_program(*arguments):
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


def write_events(path, events):
    path.write_text(
        "".join(json.dumps(e, default=lambda array: array.tolist()) + "\n" for e in events)
    )
    return path
