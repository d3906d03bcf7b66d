"""The quick decoder may pass a record over, but must never differ from the plain one."""

import json
import random
from datetime import UTC

from hypothesis import given
from hypothesis import strategies as st

from rfsstream.errors import InputError
from rfsstream.pipeline.decoding.bulk import decode_batch
from rfsstream.pipeline.decoding.events import decode_event
from tests.support.driver import stream
from tests.support.fuzzing import JSON, PATTERNS, mutate

NESTED = st.recursive(st.integers(-9, 9), lambda inner: st.lists(inner, max_size=3))


def decode_both_ways(values):
    """How many the quick decoder took."""
    passed_over = []

    def read_json(row):
        passed_over.append(row)
        return values[row]

    batch = decode_batch(values, range(len(values)), UTC, False, read_json)
    assert (len(batch), batch.offsets[-1]) == (len(values), len(batch.values))
    for row, (value, refusal) in enumerate(zip(values, batch.refusals, strict=True)):
        try:
            expected = decode_event(value)
        except InputError as error:
            expected = error.reason, str(error)
        assert ((refusal.reason, str(refusal)) if refusal else batch.event(row)) == expected, value
    return len(values) - len(passed_over)


@given(
    st.lists(PATTERNS | st.lists(st.floats(-9, 9)), max_size=5), st.sampled_from([None, 1, "\t"])
)
def test_it_takes_every_well_formed_pattern(patterns, indent):
    values = [json.dumps({"points": points}, indent=indent).encode() for points in patterns]
    assert decode_both_ways(values) == len(values)


@given(st.lists(NESTED | JSON, max_size=6))
def test_an_odd_neighbour_does_not_disturb_a_pattern(others):
    values = [json.dumps({"points": points}).encode() for points in [[1], *others, [[2, 3]]]]
    assert decode_both_ways(values) >= 2


def test_mutated_records():
    rng, samples = random.Random(0), [json.dumps(event).encode() for event in stream(50, rate=2)]
    batches = [[mutate(rng.choice(samples), rng) for _ in range(5)] for _ in range(5000)]
    assert 1000 < sum(map(decode_both_ways, batches)) < 20_000


def test_deep_nesting_is_left_to_be_refused():
    assert decode_both_ways([b'{"points":[1],"":' + b"[" * 65 + b"]" * 65 + b"}"]) == 0
