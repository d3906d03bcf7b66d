"""The commands of docs/operating.md, run in order against two workers, on topics made by hand."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.admin import create_topic
from tests.support.commands import write_events
from tests.support.deployment import Deployment
from tests.support.driver import stream
from tests.support.paths import DOCS
from tests.support.topics import topic_names, unique_name

# Those of the first release. A worker may have no right to make another.
TOPICS = ("events", "points", "feedback", "rekeyed", "scores", "alarms", "dead-letters")


def scripts_by_heading():
    _, *parts = re.split(r"^## (.*)$", (DOCS / "operating.md").read_text(), flags=re.MULTILINE)
    scripts = {
        heading: "".join(re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
        for heading, text in zip(parts[::2], parts[1::2], strict=True)
    }
    return {heading: script for heading, script in scripts.items() if script}


def test_the_operators_tasks(broker, tmp_path):
    deployment, said = Deployment(broker, tmp_path), {}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "RFSSTREAM_BROKER": broker, "RFSSTREAM_NAME": deployment.name}

    def run(script):
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    scripts = scripts_by_heading()
    growing = scripts.pop("Change the number of partitions").replace("larger", unique_name())
    write_events(tmp_path / "history.jsonl", stream(30, ["gate-8"], first=-30))
    topics = [f"{deployment.name}.{topic}" for topic in TOPICS]
    for topic in topics:
        create_topic(broker, topic, 2)
    create_topic(broker, deployment.changelog, 2, {"cleanup.policy": "compact"})
    with deployment.worker("a"), deployment.worker("b"):
        deployment.send(17, ["gate-7", "gate-8", "pump-1"])
        deployment.scores()
        for heading, script in scripts.items():
            said[heading] = run(script)
        still_open = run("rfsstream incidents")

    own = {topic for topic in topic_names(broker) if topic.startswith(deployment.name)}
    assert own == {*topics, deployment.changelog}
    assert still_open.count('"status":"open"') > 0
    assert run(growing).startswith(still_open)
    assert re.findall(r'^{"key":"(.*?)"', said["See the keys"], re.MULTILINE) == [
        "gate-7",
        "gate-8",
    ]
    assert '"baseline"' in said["See the keys"]
    assert said["See what is wrong now"].count('"status":"open"') == 3 + 2
    assert '"id":"gate-7-16"' in said["See what is wrong now"]
    assert said["Say whether an alarm was right"] == "verdict recorded\n"
    assert re.findall(r'^{"key":"(.*?)"', said["Mute planned work"], re.M) == ["pump-1", "gate-*"]
    assert said["Mute planned work"].endswith("removed 1 mute\n")
    assert said["Reset a key"] == "reset 1 key\n" * 2
    assert said["Teach a key its history"].endswith("taught 30 windows\n")
