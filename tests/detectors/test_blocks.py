import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfsstream.detectors.blocks import Block, RowLayout, Stored, pack_blocks, read_blocks
from rfsstream.detectors.contract import Context
from rfsstream.detectors.ranking import Ranking
from rfsstream.detectors.registry import DETECTORS, build_detector, detector_class
from rfsstream.errors import StateError
from tests.support.detectors import in_control, observe

FLOAT = np.dtype(np.float64)
MEAN, SAMPLE = Block("mean", 1, FLOAT, 2), Block("sample", 1, np.dtype(np.int16), 5)
BLOCKS = st.dictionaries(st.text(max_size=9), st.builds(Stored, st.integers(1, 300), st.binary()))


def stored(*blocks, **values):
    layout = RowLayout(blocks, [])
    rows = layout.rows([b""])
    for name, value in values.items():
        layout.block(rows[0], name)[:] = value
    states = []
    assert layout.store(rows, states) == ([0] if np.inf in values.values() else [])
    return states[0]


def opened(state, *blocks, migrations=()):
    layout = RowLayout(blocks, migrations)
    (row,) = layout.rows([state])
    return {block.name: layout.block(row, block.name).tolist() for block in blocks}


@given(BLOCKS)
def test_blocks_are_read_as_they_were_packed(blocks):
    versions = {name: block.version for name, block in blocks.items()}
    assert read_blocks(pack_blocks(blocks), versions, []) == blocks


def test_a_missing_block_starts_empty_and_an_unknown_one_is_dropped():
    state = stored(SAMPLE, MEAN, sample=-1, mean=[1.5, 2.5])
    assert opened(state, Block("new", 3, FLOAT), MEAN) == {"new": [0], "mean": [1.5, 2.5]}
    assert opened(state, SAMPLE) == {"sample": [-1] * 5}  # as a float, that would be NaN


def test_an_older_block_is_migrated():
    def add_up(blocks):
        if blocks["mean"].version == 1:
            blocks["mean"] = Stored(2, np.frombuffer(blocks["mean"].data).sum().tobytes())

    state, newer = stored(MEAN, mean=[1, 2]), Block("mean", 2, FLOAT)
    assert opened(state, newer, migrations=[add_up]) == {"mean": [3]}
    with pytest.raises(StateError, match="damaged"):
        opened(state, newer)


@pytest.mark.parametrize("name", DETECTORS)
def test_every_detector_refuses_a_newer_block(name, rng):
    detector, states = build_detector(name), [b""]
    kind = detector.kinds[0]
    windows = in_control(rng, kind, 24 if kind == "density" else 2, 3)
    observe(detector, windows, kind, states)
    first_version = states[0].index(b"\x93", 11) + 2  # the directory's first entry, then its name
    first_version += states[0][first_version - 1] - 0xA0
    newer = states[0][:first_version] + b"\x7f" + states[0][first_version + 1 :]
    with pytest.raises(StateError, match=r"has version 127.*upgrade rfsstream"):
        observe(detector, windows, kind, [newer])


@given(st.integers(1, 63), st.binary(max_size=9))
def test_cut_or_lengthened_state_is_refused(cut, extra):
    state = stored(SAMPLE, MEAN)
    with pytest.raises(StateError):
        read_blocks(state + extra if extra else state[: max(8, len(state) - cut)], {}, [])


def test_a_row_that_overflows_starts_afresh():
    assert stored(MEAN, SAMPLE, mean=np.inf, sample=3) == stored(MEAN, SAMPLE)


def test_adding_a_setting_with_a_default_restarts_no_key():
    class Later(detector_class("ranking").settings_type, frozen=True, kw_only=True):
        added: int = 3

    class LaterRanking(Ranking):
        settings_type = Later

    released = build_detector("ranking").fingerprint()
    assert LaterRanking(Later(), Context()).fingerprint() == released
    assert LaterRanking(Later(added=4), Context()).fingerprint() != released
