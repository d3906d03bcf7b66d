"""docs/metrics.md, the rules and the worker's own metrics stay in step."""

import re

import pytest
import yaml

from rfsstream.config import Config, make_rules
from rfsstream.worker.metrics import Metrics
from tests.support.paths import DEPLOY, DOCS

PAGE = (DOCS / "metrics.md").read_text()
METRIC_NAME = r"(?<![\w:])rfsstream_\w+"


def rules(name):
    groups = yaml.safe_load((DEPLOY / "prometheus" / name).read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


@pytest.fixture(scope="module")
def served():
    """The type of each metric that a worker serves."""
    families = Metrics(make_rules(Config(detector="predictive-check"))).registry.collect()
    return {
        family.name + "_total" * (family.type == "counter"): family.type
        for family in families
        if family.name.startswith("rfsstream_")
    }


def test_the_manual_lists_every_metric_with_its_type(served):
    assert dict(re.findall(rf"^\| `({METRIC_NAME})` \| (\w+) \|", PAGE, re.MULTILINE)) == served


def test_the_manual_lists_every_recording_rule():
    listed = re.findall(r"^\| `(job:\S+)` \|", PAGE, re.MULTILINE)
    assert listed == [rule["record"] for rule in rules("recording.yml")]


def test_every_alert_links_to_its_remedy():
    remedies = re.findall(r"^### (\w+)$", PAGE, re.MULTILINE)
    links = {rule["alert"]: rule["annotations"]["runbook_url"] for rule in rules("alerts.yml")}
    assert links == {name: f"docs/metrics.md#{name.lower()}" for name in remedies}


def test_the_rules_read_only_metrics_that_exist(served):
    expressions = " ".join(rule["expr"] for rule in rules("recording.yml") + rules("alerts.yml"))
    read = {re.sub("_(bucket|count)$", "", name) for name in re.findall(METRIC_NAME, expressions)}
    assert read
    assert read <= served.keys()
