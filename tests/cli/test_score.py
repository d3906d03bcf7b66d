import json
import os
import pty
import subprocess
import sys

import pytest

from tests.support.commands import PROGRAM, json_lines, spawn_program
from tests.support.driver import Driver, stream

EVENTS = stream(40, keys="ab", odd_every=20)


def as_lines(events):
    return "".join(json.dumps(event) + "\n" for event in events)


def test_scores_go_to_standard_output_and_bad_lines_are_reported(tmp_path):
    driver = Driver(detector="calibrated")
    driver.send(*EVENTS)
    text = as_lines(EVENTS[:10]) + 'oops\n{"key": "a", "points": [1]}\n' + as_lines(EVENTS[10:])
    done = spawn_program("score", "-", "--alarms", tmp_path / "alarms.jsonl", input=text)
    assert done.json_lines() == driver.scores
    assert json_lines((tmp_path / "alarms.jsonl").read_text()) == driver.alarms
    assert "1 not_json" in done.err
    assert "1 wrong_dimension" in done.err


def test_labels_give_rates():
    events = stream(60, odd_every=20)
    for step, event in enumerate(events):
        event["label"] = "anomalous" if step in (19, 39, 40) else "normal"
    done = spawn_program(
        "score", "-", "--detector=predictive-check", "--alpha=1e-9", input=as_lines(events)
    )
    rates = "false-alarm rate 1.79% (1 of 56), recall 66.67% (2 of 3), precision 66.67% (2 of 3)"
    assert rates in done.err


def test_a_terminal_gets_a_table_in_which_keys_stay_text(tmp_path):
    (path := tmp_path / "e.jsonl").write_text(as_lines(stream(20, ["\x1b[2J[red]"], odd_every=20)))
    screen, terminal = pty.openpty()
    command = [*PROGRAM, "score", path, "--detector=predictive-check", "--alpha=1e-9"]
    subprocess.run(command, stdout=terminal, check=True)
    shown = os.read(screen, 65_536).decode()
    os.close(screen)
    os.close(terminal)
    assert "2026-01-01 00:19:00  \\x1b[2J[red]" in shown
    assert "\x1b[2J" not in shown


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["score", "-", "--alpha=2"], 2, "alpha"),
        (["score", "-", "--alarms=/no/such/directory/a"], 2, "--alarms"),
        (["score", "absent.jsonl"], 1, "absent.jsonl"),
        (["worker", "--http=nowhere"], 2, "http"),
        (["feedback", "id", "maybe"], 2, "false-alarm"),
    ],
)
def test_exit_statuses(arguments, status, message):
    done = spawn_program(*arguments, input="", status=status)
    assert message in done.err
    assert "Traceback" not in done.err


def test_help_imports_nothing_heavy():
    code = "import rfsstream.cli.main, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "faust", "aiokafka", "polars"} & set(modules)


def test_the_shell_can_complete_commands():
    asking = {
        "_RFSSTREAM_COMPLETE": "complete_bash",
        "COMP_WORDS": "rfsstream wo",
        "COMP_CWORD": "1",
    }
    assert spawn_program(env=asking).out.split() == ["worker"]
