"""Model files of version 1 must load and score alike for ever: add fixtures, never remake them."""

import copy
import json
import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfsstream.detectors.fitted import FittedDetector
from rfsstream.detectors.model_file import decode_model
from rfsstream.detectors.registry import DETECTORS, build_detector, detector_class
from rfsstream.errors import SettingsError
from tests.support.detectors import assert_sound, observe
from tests.support.paths import FIXTURES

FOLDER = FIXTURES / "models-v1"
RECORDS = [json.loads(line) for line in (FOLDER / "scores.jsonl").read_text().splitlines()]
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 40))

each_model = pytest.mark.parametrize("record", RECORDS, ids=lambda record: record["model"])


def stored(record):
    return (FOLDER / record["model"]).read_bytes()


def load(data):
    file = decode_model(data)
    return build_detector(file.detector, file.settings, model=file.model)


def assert_refused_or_sound(data, record):
    original = json.loads(stored(record))["model"]
    kind, dimension = original["kind"], original["dimension"]
    try:
        detector = load(data)
    except SettingsError:
        return
    if not detector.refusal(kind, dimension):
        states, windows = [b""], record["windows"][-3:]
        windows.append([] if kind == "points" else 1e12 * np.array(windows[0]))
        findings = observe(detector, windows, kind, states, times=record["times"][-4:])
        assert_sound(findings, dimension)
        json.dumps(detector.describe(states[0], kind, dimension), allow_nan=False)


def places(node, path=()):
    """Every field, and the two ends of every list."""
    if isinstance(node, dict | list):
        for step in node if isinstance(node, dict) else sorted({0, len(node) - 1} if node else ()):
            yield (*path, step)
            yield from places(node[step], (*path, step))


def replacements(value):
    others = [None, "points", [], {}]
    if isinstance(value, list):
        return [value[:1], value[1:], value * 2, value[::-1], [value], *others]
    if isinstance(value, int | float):
        return [
            0,
            1,
            -1,
            -value,
            value + 1,
            5e-324,
            1e-100,
            1e99,
            1e308,
            -1e308,
            10**18,
            2**70,
            None,
        ]
    return ["counts", "", 0, True, *others]


def mutations(document):
    for path in places({part: document[part] for part in ("settings", "model")}):
        yield from ((path, value) for value in replacements(at(document, path)))


def at(document, path):
    for step in path:
        document = document[step]
    return document


def mutated(document, changes):
    document = copy.deepcopy(document)
    for path, value in changes:
        with suppress(LookupError, TypeError):  # an earlier change may have taken the place away
            at(document, path[:-1])[path[-1]] = copy.deepcopy(value)
    return json.dumps(document).encode()


def test_every_fitted_detector_has_a_fixture():
    fitted = {name for name in DETECTORS if issubclass(detector_class(name), FittedDetector)}
    assert {decode_model(stored(record)).detector for record in RECORDS} == fitted


@each_model
def test_it_scores_as_recorded(record):
    detector = load(stored(record))
    findings = observe(detector, record["windows"], detector.model.kind, times=record["times"])
    np.testing.assert_allclose(findings.p_value, np.array(record["p_values"], float), rtol=1e-6)


@each_model
def test_changed_values_are_refused_or_give_sound_results(record):
    document = json.loads(stored(record))

    @settings(max_examples=EXAMPLES)
    @given(st.lists(st.sampled_from(list(mutations(document))), min_size=1, max_size=2))
    def check(changes):
        assert_refused_or_sound(mutated(document, changes), record)

    check()


@settings(max_examples=5 * EXAMPLES)
@given(st.sampled_from(RECORDS), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=4))
def test_damaged_bytes_are_refused_or_give_sound_results(record, share, removed, inserted):
    data = stored(record)
    cut = int(share * len(data))
    assert_refused_or_sound(data[:cut] + inserted + data[cut + removed :], record)
