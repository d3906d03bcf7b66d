"""The quick decoder of points may pass a record over, but must never differ from the plain one."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfsstream.config import make_rules, parse_config
from rfsstream.pipeline.decoding.bulk_points import decode_plain_points
from rfsstream.pipeline.decoding.points import decode_points
from tests.support.fuzzing import JSON, mutate

SETTINGS = [
    {"window": "1m", "features": ["x", "at.1"]},
    {"window": "1d", "features": ["x"], "time": ["day"], "timezone": "Asia/Tokyo"},
    {"window": "10", "counts": ["n"]},
    {"window": "1h"},
]
RULES = [make_rules(parse_config(settings)) for settings in SETTINGS]
RECORD = {"time": 1767225600123, "day": 20260105, "x": -1.25, "at": [1, 2.5], "n": 3, "id": 7}


def decode_both_ways(values, rules):
    """How many the quick decoder took."""
    keys, times = [f"key-{row}" for row in range(len(values))], [5.0] * len(values)
    points, passed_over = decode_plain_points(values, keys, times, rules)
    for row in set(range(len(values))) - set(passed_over):
        assert decode_points(values[row], keys[row], 5.0, rules) == ([points[row]], []), values[row]
    return len(values) - len(passed_over)


@pytest.mark.parametrize("rules", RULES)
def test_it_takes_plain_points_and_leaves_the_rest(rules):
    plain = [RECORD, RECORD | {"label": "anomalous", "time": None, "id": None}]
    others = [[RECORD], RECORD | {"points": [1]}, RECORD | {"day": "soon", "time": "soon"}]
    values = [json.dumps(record).encode() for record in plain + others]
    deep = values[0][:-1] + b',"":' + b"[" * 65 + b"]" * 65 + b"}"
    assert decode_both_ways([None, *values, b"\0", deep], rules) == len(plain)


@given(
    st.lists(st.dictionaries(st.sampled_from([*RECORD, "label", "at.1"]), JSON, max_size=2)),
    st.sampled_from(RULES),
)
def test_a_field_may_hold_anything(changes, rules):
    values = [json.dumps(RECORD | change).encode() for change in [{}, *changes]]
    decode_both_ways(values, rules)


@pytest.mark.parametrize("rules", RULES)
def test_mutated_records(rules):
    rng, sample = random.Random(0), json.dumps(RECORD).encode()
    batches = [[mutate(sample, rng) for _ in range(5)] for _ in range(1000)]
    assert 100 < sum(decode_both_ways(batch, rules) for batch in batches) < 4000
