from hypothesis import given
from hypothesis import strategies as st

from rfsstream.kafka.topics import partition_for
from rfsstream.pipeline.partitioning import partitions_for


@given(st.lists(st.binary(max_size=30)), st.integers(1, 2**31))
def test_many_keys_are_placed_as_aiokafka_places_each(keys, count):
    assert partitions_for(keys, count).tolist() == [partition_for(key, count) for key in keys]
