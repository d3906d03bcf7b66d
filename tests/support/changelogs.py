"""Changelogs written and read by another client, with no worker."""

from collections import defaultdict

from rfsstream.pipeline.state.entries import encode_value
from rfsstream.worker.progress import recipe_name
from tests.support.admin import create_topic
from tests.support.topics import produce, read_records


def recipes_of(rules):
    return {recipe_name(each.fingerprint): encode_value(each.recipe) for each in rules.policies}


def write_changelog(broker, name, *partitions):
    """Each partition is a list of names and values."""
    topic = f"{name}-state-changelog"
    create_topic(broker, topic, len(partitions), {"cleanup.policy": "compact"})
    produce(broker, topic, [(*pair, n) for n, pairs in enumerate(partitions) for pair in pairs])


def read_changelog(broker, name):
    """Each partition's entries, by its number."""
    latest = defaultdict(dict)
    for record in read_records(broker, f"{name}-state-changelog"):
        latest[record.partition()][record.key()] = record.value()
    return {n: {k: v for k, v in own.items() if v is not None} for n, own in latest.items()}
