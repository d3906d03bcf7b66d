"""Every command's `--help`, and the table of alarms' columns."""

import re
import shlex
import subprocess
import sys
from datetime import UTC

import pytest
from typer.main import get_command

from rfsstream.cli.alarm_table import AlarmTable
from rfsstream.cli.main import app
from rfsstream.detectors.registry import DETECTORS, detector_class
from rfsstream.pipeline.messages import Alarm
from schemas import detector_help
from tests.support.commands import run_program

COMMANDS = get_command(app).commands


def help_of(*command):
    run = run_program(*command, "--help")
    assert run.status == 0, run.err
    return run.out


def is_sentence(text):
    return bool(re.fullmatch(r"[A-Z].*[^.]\.", text or "", re.DOTALL))


def examples_in(text):
    lines = re.findall(r"^ {4}rfsstream (.*)", text.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line) for line in lines]


def test_the_program_sums_up_every_command_in_a_whole_sentence():
    text = help_of()
    listed = " ".join(text.partition("Commands:")[2].split())
    assert "..." not in listed
    for name, command in COMMANDS.items():
        summary = " ".join(command.help.partition("\n\n")[0].split())
        assert is_sentence(summary)
        assert f"{name} {summary}" in listed
    assert [name for name in DETECTORS if name not in re.sub(r"-\n *", "-", text)] == []
    assert examples_in(text)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_explains_its_arguments_and_has_an_example_that_parses(name):
    command, text = COMMANDS[name], help_of(name)
    assert [each.name for each in command.params if not is_sentence(each.help)] == []
    assert max(map(len, text.splitlines())) <= 80
    examples = examples_in(text)
    assert examples, "add one to rfsstream/cli/help.py"
    for first, *arguments in examples:
        assert first == name
        command.make_context(name, arguments)


@pytest.mark.parametrize("name", ["score", "fit", "worker"])
def test_detectors_are_listed_with_their_settings(name):
    paragraphs = {part.split()[0]: part for part in help_of(name).split("\n\n")}
    for detector in DETECTORS:
        listed = re.findall(r"^ {4}(\w+)  ", paragraphs[f"{detector}:"], re.MULTILINE)
        assert tuple(listed) == detector_class(detector).settings_type.__struct_fields__


def test_the_list_of_detectors_is_current():
    committed = detector_help.PATH.read_text("utf-8")
    assert committed == detector_help.detector_help(), "run: python -m schemas.generate"


def test_help_waits_for_no_slow_import():
    command = [sys.executable, "-X", "importtime", "-m", "rfsstream", "score", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numba", "scipy", "faust", "aiokafka", "polars"}


def test_every_cause_fits_its_column_in_the_table_of_alarms(capsys):
    causes = {check.name for name in DETECTORS for check in detector_class(name).checks}
    score = (1, "id", "key", 7, "any", "scored", 1, 1.0, 1e-300, True, {})
    fields = {"type": "opened", "incident": "", "summary": "summary"}
    AlarmTable(UTC).print([Alarm(*score, cause=cause, **fields) for cause in causes])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(causes) + 1
    assert len({line.index("summary") for line in lines}) == 1
