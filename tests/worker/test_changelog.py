"""The reader of committed state, against a changelog that another client wrote."""

import asyncio

from confluent_kafka import Producer

from rfsstream.config import Config
from rfsstream.kafka.client import connect
from rfsstream.worker.changelog import Changelog
from tests.support.admin import create_topic
from tests.support.topics import client_settings, unique_name


def test_only_each_names_last_committed_value_is_read(broker, rng):
    config = Config(broker=broker, name=unique_name())
    create_topic(broker, topic := f"{config.name}-state-changelog")
    producer = Producer({**client_settings(broker), "transactional.id": config.name})
    producer.init_transactions(60)
    expected = {}
    for ending in ["commit", "abort", "commit", "commit", "abort", "open"]:
        producer.begin_transaction()
        for _ in range(600):  # several fetches in all
            name = rng.choice([b"k:", b"v:"]) + b"%d" % rng.integers(300)
            value = None if rng.random() < 0.2 else rng.bytes(5000)
            producer.produce(topic, value, name)
            if ending == "commit":
                expected[name] = value
        producer.flush(60)
        if ending != "open":
            getattr(producer, f"{ending}_transaction")(60)
    expected = {name: value for name, value in expected.items() if value}

    async def read():
        async with connect(config) as client:
            changelog = await Changelog.open(client, config)
            cache = await changelog.cache(0, lambda name: True)
            keys = await changelog.keys(0, lambda key: key.endswith("7"))
            odd = await changelog.summaries(
                0, lambda name: True, lambda entries: [v[0] % 2 or None for v in entries.values()]
            )
            return cache.store.entries, keys, odd

    entries, keys, odd = asyncio.run(read())
    producer.abort_transaction(60)
    assert entries == expected
    assert sorted(keys) == sorted(n[2:].decode() for n in expected if n[:2] + n[-1:] == b"k:7")
    assert odd == {name: 1 for name, value in expected.items() if value[0] % 2}
