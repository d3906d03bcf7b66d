"""When a store may be trusted as a copy of its changelog, and what happens when it may not."""

import asyncio
import random
import time

import pytest
from aiokafka.structs import TopicPartition
from confluent_kafka import Producer

from rfsstream.config import Config, make_rules
from rfsstream.errors import RfsstreamError, StateError
from rfsstream.kafka.client import KafkaClient
from rfsstream.kafka.topics import TOMBSTONE_SECONDS
from rfsstream.pipeline.state.entries import encode_value
from rfsstream.worker.metrics import Metrics
from rfsstream.worker.progress import PartitionProgress, starting_positions
from rfsstream.worker.recovery import CHANGELOG_ID, recover
from rfsstream.worker.store import ChangelogOffset, DamagedStoreError, PartitionStore
from rfsstream.worker.watermark import Watermark
from tests.support.admin import create_topic, delete_records
from tests.support.topics import client_settings, produce, unique_name

PART = TopicPartition("events", 0)
LOG = [(CHANGELOG_ID, encode_value("ours")), ("a", "1"), ("b", "2"), ("b", None), ("c", "3")]


@pytest.fixture
def store(tmp_path):
    store = PartitionStore(tmp_path / "store")
    store.open()
    yield store
    store.close()


def changelog(broker, records):
    create_topic(broker, topic := unique_name())
    produce(broker, topic, records)
    return topic


def recovered(broker, topic, store, copied):
    config = Config(broker=broker, detector="predictive-check")

    async def run():
        async with KafkaClient(config) as client:
            await client.partition_counts([topic])
            part, metrics = TopicPartition(topic, 0), Metrics(make_rules(config))
            return await recover(client, part, store, copied, metrics, lambda: None)

    return asyncio.run(run())


@pytest.mark.parametrize(
    ("changelog_id", "offset", "age", "is_trusted"),
    [
        ("ours", 2, 0, True),
        ("ours", 5, TOMBSTONE_SECONDS, True),
        ("ours", 2, TOMBSTONE_SECONDS, False),
        ("ours", 6, 0, False),
        ("a namesake's", 2, 0, False),
    ],
)
def test_a_copy_is_continued_only_if_it_can_be_trusted(
    broker, store, changelog_id, offset, age, is_trusted
):
    copied = ChangelogOffset(changelog_id, offset, time.time() - age)
    store.apply([(b"a", b"1"), (b"c", b"3"), (b"witness", b"!")], copied)
    copied = recovered(broker, changelog(broker, LOG), store, copied)
    assert (copied.changelog_id, copied.offset) == ("ours", len(LOG))
    assert [store.get(name) for name in (b"a", b"b", b"c")] == [b"1", None, b"3"]
    assert (store.get(b"witness") is not None) == is_trusted


@pytest.mark.parametrize("deleted", [1, len(LOG)])
def test_a_changelog_that_lost_records_is_refused(broker, store, deleted):
    delete_records(broker, topic := changelog(broker, LOG), deleted)
    with pytest.raises(StateError, match="has lost its first records"):
        recovered(broker, topic, store, ChangelogOffset())


def test_a_transaction_that_the_fence_did_not_end_is_reported(broker, store, monkeypatch):
    monkeypatch.setattr("rfsstream.worker.recovery._SETTLING_SECONDS", 0.2)
    topic = changelog(broker, LOG)
    producer = Producer({**client_settings(broker), "transactional.id": topic})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, "4", "d")
    producer.flush(60)
    # As when Kafka confirmed the commit, and then skipped its markers.
    store.apply([(b"d", b"4")], copied := ChangelogOffset("ours", len(LOG) + 1, time.time()))
    with pytest.raises(StateError, match="hanging at offset 5"):
        recovered(broker, topic, store, copied)
    assert store.open() == ChangelogOffset()


@pytest.mark.parametrize("read", [lambda s: s.get(b"k500"), lambda s: s.names(b"k", b"l", 9999)])
def test_damage_found_by_a_read_can_be_wiped_while_the_error_lives(store, tmp_path, read):
    rng = random.Random(0)
    store.apply(
        [(b"k%03d" % n, rng.randbytes(1000)) for n in range(1000)], ChangelogOffset("ours", 1)
    )
    store.close()
    (table,) = (tmp_path / "store").glob("*.sst")
    with table.open("r+b") as file:
        file.seek(400_000)
        file.write(bytes(200_000))
    assert store.open().offset == 1
    with pytest.raises(DamagedStoreError) as _held:
        read(store)
    store.wipe()
    assert store.open() == ChangelogOffset()


def test_a_store_that_is_in_use_is_not_taken_for_damaged(store, tmp_path):
    with pytest.raises(RfsstreamError, match="cannot use the data directory"):
        PartitionStore(tmp_path / "store").open()


def test_offsets_that_kafka_expired_come_from_the_state_but_deleted_ones_do_not():
    progress, week = PartitionProgress({"events": 7}, time=0.0), 7 * 86_400
    assert starting_positions({PART: 3}, [PART], progress, week) == {PART: 3}
    assert starting_positions({}, [PART], progress, week) == {PART: 7}
    assert starting_positions({}, [PART], progress, 60) == {PART: 0}


def test_a_partition_taken_over_just_after_an_outage_waits_for_the_producers():
    watermark = Watermark()
    watermark.note_outage(ended=100)
    for now in range(102, 120):
        watermark.note_ends(now, {PART: 0}, now)
        watermark.note_taken({PART: 0})
        assert watermark.time == (now if now >= 115 else 0)
