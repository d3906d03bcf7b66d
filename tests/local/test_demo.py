import subprocess
from pathlib import Path

from rfsstream.cli.actions import demo
from rfsstream.errors import RfsstreamError
from tests.support.commands import PROGRAM, spawn_program
from tests.support.paths import ROOT
from tests.support.topics import read, topic_names, unique_name
from tests.support.waiting import wait_until


def processes_with(marker):
    """Those that inherited this environment variable."""

    def has_it(path):
        try:
            return marker.encode() in path.read_bytes()
        except OSError:
            return False

    return [path.parent.name for path in Path("/proc").glob("[0-9]*/environ") if has_it(path)]


def lines_that_the_readme_quotes():
    quotation = (ROOT / "README.md").read_text().split("the demo prints:")[1].split("\n## ")[0]
    return {line.removeprefix("    ") for line in quotation.splitlines()}


def test_the_demo_tells_the_same_story_with_and_without_kafka(tmp_path, monkeypatch, capsys):
    marker, report = unique_name(), tmp_path / "demo.html"
    real = spawn_program(
        "demo", "--report", report, env={"DEMO_MARKER": marker, "TMPDIR": str(tmp_path)}
    )
    assert "No broker" not in real.err
    assert "1,095 windows" in real.out
    assert "the February blizzard: alarms at" in real.out
    assert "Thanksgiving: alarms at" in real.out
    assert lines_that_the_readme_quotes() <= set(real.out.splitlines())
    assert processes_with(marker) == []
    assert list(tmp_path.iterdir()) == [report]

    def no_java(_):
        raise RfsstreamError("there is no Java")

    monkeypatch.setattr(demo.LocalBroker, "start", no_java)
    monkeypatch.setattr(demo, "interrupt_on_signals", lambda: None)
    demo.tour(report, keep=False)
    alone = capsys.readouterr()
    assert "there is no Java" in alone.err
    assert sorted(alone.out.splitlines()) == sorted(real.out.splitlines())


def test_the_feed_keeps_sending(broker):
    name = unique_name()
    command = [*PROGRAM, "demo", "--feed", "--broker", broker, "--name", name]
    with subprocess.Popen(command) as feed:
        try:
            wait_until(lambda: f"{name}.events" in topic_names(broker), "the topic")
            events = read(broker, f"{name}.events", at_least=6)
        finally:
            feed.terminate()
    assert feed.returncode == 0
    assert {event["key"] for event in events} == {"EWR", "JFK", "LGA"}
