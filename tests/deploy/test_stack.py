"""The Compose stack without Docker: its commands, environments and configurations, run directly.

Only addresses, directories, the pipeline's name and Prometheus's intervals are replaced.
"""

import json
import math
import os
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from threading import Event, Thread
from urllib.parse import urlencode

import numpy as np
import pytest
import yaml
from confluent_kafka import Consumer, Producer

from deploy.grafana.build import FOLDER
from rfsstream.local.processes import LOOPBACK, TetheredProcess, free_port
from tests.support.commands import run_program
from tests.support.http import get, get_json
from tests.support.paths import DEPLOY, ROOT
from tests.support.servers import alertmanager, prometheus
from tests.support.topics import client_settings
from tests.support.waiting import wait_until

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
PANELS = {
    panel["title"]: [target["expr"] for target in panel["targets"]]
    for path in sorted(FOLDER.iterdir())
    for panel in json.loads(path.read_text())["panels"]
}


class Stack:
    def __init__(self, broker, folder):
        self.folder, self.name = folder, uuid.uuid4().hex
        self.worker, self.prometheus, self.alertmanager = (
            f"{LOOPBACK}:{free_port()}" for _ in range(3)
        )
        self._replacements = {
            "kafka:19092": broker,
            "0.0.0.0:6066": self.worker,
            "127.0.0.1:6066": self.worker,
            "alertmanager:9093": self.alertmanager,
            "/data": str(folder / "data"),
        }
        self._producer = Producer({**client_settings(broker), "partitioner": "murmur2_random"})

    def localise(self, text):
        for in_compose, here in self._replacements.items():
            text = text.replace(in_compose, here)
        return text

    @contextmanager
    def service(self, name):
        service = SERVICES[name]
        variables = {k: self.localise(v) for k, v in service.get("environment", {}).items()}
        variables["RFSSTREAM_NAME"] = self.name
        program = Path(sys.executable).with_name("rfsstream")
        with (self.folder / f"{name}.log").open("wb") as log:
            command = [program, *map(self.localise, service["command"])]
            process = TetheredProcess(command, env=os.environ | variables, stderr=log)
        try:
            yield process
        finally:
            process.stop()
            print((self.folder / f"{name}.log").read_text())

    def prometheus_config(self):
        shipped = DEPLOY / "prometheus"
        config = yaml.safe_load(self.localise((shipped / "prometheus.yml").read_text()))
        config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
        config["rule_files"] = [str(shipped / name) for name in config["rule_files"]]
        (job,) = config["scrape_configs"]
        (discovery,) = job.pop("dns_sd_configs")
        assert discovery["names"] == ["worker"]
        job["static_configs"] = [{"targets": [self.localise(f"0.0.0.0:{discovery['port']}")]}]
        (self.folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        return self.folder / "prometheus.yml"

    def send(self, key, message, topic="events"):
        self._producer.produce(f"{self.name}.{topic}", json.dumps(message), key)

    @contextmanager
    def load(self):
        """Labelled events, a few of them anomalous, with verdicts and bad records among them."""
        random, stopped = np.random.default_rng(0), Event()

        def produce():
            while not stopped.wait(0.1):
                for key in range(20):
                    label = "anomalous" if random.random() < 0.02 else "normal"
                    count = random.poisson(90 if label == "anomalous" else 20)
                    points = random.normal(size=(count, 2)).tolist()
                    self.send(f"gate-{key}", {"points": points, "label": label})
                verdict = random.choice(["false-alarm", "true-alarm"])
                self.send("gate-0", {"id": uuid.uuid4().hex, "verdict": verdict}, "feedback")
                self.send("gate-0", {"points": [[1, 2], [3]]})
                self._producer.poll(0)

        thread = Thread(target=produce)
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()
            self._producer.flush(30)
            self._producer.close()

    def series(self, query):
        """The labels and the value of each series that the query gives."""
        for variable, value in (
            ("$job", "rfsstream"),
            ("$__rate_interval", "1m"),
            ("$__range", "1h"),
        ):
            query = query.replace(variable, value)
        answer = get_json(f"http://{self.prometheus}/api/v1/query?{urlencode({'query': query})}")
        return [(each["metric"], float(each["value"][1])) for each in answer["data"]["result"]]

    def values(self, query):
        """What Grafana would draw: the query's finite values."""
        return [value for _, value in self.series(query) if math.isfinite(value)]

    def alerts(self, *matchers):
        query = urlencode({"filter": matchers}, doseq=True)
        return get_json(f"http://{self.alertmanager}/api/v2/alerts?{query}")


@pytest.fixture(scope="module")
def stack(broker, tmp_path_factory):
    stack = Stack(broker, tmp_path_factory.mktemp("stack"))
    with ExitStack() as running:
        start = running.enter_context
        start(alertmanager(stack.alertmanager, stack.folder / "alertmanager"))
        start(prometheus(stack.prometheus, stack.folder / "tsdb", stack.prometheus_config()))
        worker = start(stack.service("worker"))

        def ready():
            assert worker.wait(0) is None, "the worker ended"
            return get(f"http://{stack.worker}/readyz")[0] == 200

        wait_until(ready, timeout=280)  # It may have to compile its kernels.
        start(stack.service("forwarder"))
        start(stack.load())
        wait_until(lambda: any(stack.values("job:rfsstream_alarm_rate:ratio_rate15m")))
        yield stack


def test_the_worker_passes_its_health_check_and_logs_json(stack):
    kind, program, *arguments = SERVICES["worker"]["healthcheck"]["test"]
    assert (kind, program) == ("CMD", "python")
    subprocess.run([sys.executable, *map(stack.localise, arguments)], check=True)
    log = (stack.folder / "worker.log").read_text().splitlines()
    assert "ready" in [json.loads(line)["message"] for line in log]
    assert list((stack.folder / "data").iterdir())


def test_every_dashboard_query_returns_data(stack):
    for title, queries in PANELS.items():
        for query in queries:
            print(f"{title}: {query}")
            wait_until(lambda query=query: stack.values(query), timeout=30)
    assert len(stack.values(*PANELS["P-values, by tenth"])) == 10
    assert 0 < len(stack.values(*PANELS["Most anomalous keys"])) <= 10


def test_every_rule_evaluates_and_dead_letters_reach_alertmanager(stack):
    (alert,) = wait_until(lambda: stack.alerts('alertname="RfsstreamDeadLetters"'))
    assert alert["labels"]["reason"] == "ragged_points"
    assert alert["receivers"] == [{"name": "operators"}]
    groups = get_json(f"http://{stack.prometheus}/api/v1/rules")["data"]["groups"]
    assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}


def test_the_dashboards_show_the_causes_and_what_cannot_alarm(stack):
    """It adds a second reason for dead letters, so it comes after their test."""
    for title in ("Alarms by cause", "Causes, in total"):
        causes = {labels["cause"] for labels, _ in stack.series(*PANELS[title])}
        assert causes >= {"count", "local", "correlation", "silence"}

    _, partial, _ = PANELS["Windows that cannot alarm"]
    restarted, _ = PANELS["Keys that began again"]
    assert stack.values(partial) == stack.values(restarted) == [0]
    stack.send("cut", {"points": [[1, 2]], "partial": True})
    for points in ([[1, 2]], [[1]], [[2]], [[3]]):
        stack.send("reshaped", {"points": points})
    for query in (partial, restarted):
        wait_until(lambda query=query: any(stack.values(query)), timeout=30)


def test_the_dashboards_show_operators_commands(stack, broker):
    muted, *_ = PANELS["Windows that cannot alarm"]
    _, reset = PANELS["Keys that began again"]
    queries = (muted, reset, *PANELS["Mutes"])
    assert [stack.values(query) for query in queries] == [[0]] * 3
    for command in (["mute", "planned", "--for", "1h"], ["reset", "gate-19"]):
        run = run_program(*command, "--broker", broker, "--name", stack.name)
        assert run.status == 0, run.err
    stack.send("planned", {"time": time.time() + 1, "points": []})
    for query in queries:
        wait_until(lambda query=query: any(stack.values(query)), timeout=30)
    commands = stack.series(*PANELS["Operators' commands"])
    assert {labels["command"] for labels, value in commands if value} == {"mute", "reset"}


def test_an_incident_fires_in_alertmanager_and_then_resolves(stack):
    random = np.random.default_rng(1)

    def send(*counts):
        for count in counts:
            stack.send("door", {"points": random.normal(size=(count, 2)).tolist()})

    send(*random.poisson(20, size=200), 400)

    def the_surge():
        alerts = stack.alerts('key="door"', f'pipeline="{stack.name}"')
        return [alert for alert in alerts if "400 points" in alert["annotations"]["summary"]]

    (alert,) = wait_until(the_surge)
    assert alert["annotations"]["cause"] == "count"
    send(20, 20, 20)
    wait_until(lambda: not stack.alerts(f'incident="{alert["labels"]["incident"]}"'))


def test_the_feeds_flights_are_scored(stack, broker):
    with closing(Consumer({**client_settings(broker), "group.id": uuid.uuid4().hex})) as scores:
        scores.subscribe([f"{stack.name}.scores"])
        keys = set()

        def every_airport_is_scored():
            keys.update(record.key() for record in scores.consume(10_000, timeout=0.2))
            return keys >= {b"EWR", b"JFK", b"LGA"}

        with stack.service("feed"):
            wait_until(every_airport_is_scored)
