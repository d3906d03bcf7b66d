"""Every sentence that an alarm can have reads well, whatever its figures."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfsstream import Monitor
from rfsstream.detectors.contract import CheckSpec
from rfsstream.detectors.registry import DETECTORS, detector_class
from rfsstream.pipeline.messages import Check, Region, Score
from rfsstream.pipeline.wording import duration, listed, summarise

SPECS = {(name, spec.name): spec for name in DETECTORS for spec in detector_class(name).checks}
SENTENCES = {
    sentence: replace(spec, sentences=(sentence,))
    for spec in SPECS.values()
    for sentence in spec.sentences
}
FIGURES = CheckSpec("figures", ("{observed} | {expected} | {low} | {high}",))
FAULTS = {
    "two numbers in a row": r"\d -?\d",
    "an empty range": r"(?<![\d.,+-])(-?[\d.,e+-]*\d) to \1(?![\d.,]*\d|e)",
    "a plural for one": r"(?<![\d.,+-])1 points|\b1 of \S+ points? (are|lie)\b",
    "a negative zero": r"-0(\.0+)?(?![\d.])",
    "too many digits": r"[\d,.]{22}",
    "a gap": r"[{}]|None|nan|inf|  ",
}


def say(spec, check, n=30, features=()):
    score = Score(1, "id", "key", None, "any", "scored", n, 1.0, 0.1, True, {spec.name: check})
    return summarise(spec, score, features)


@pytest.mark.parametrize(
    ("check", "figures", "feature", "sentence"),
    [
        ("calibrated count", (3, 0.001, 0, 0), None, "3 points, expected none"),
        ("calibrated count", (1, 5.0, 5, 5), None, "1 point, expected 5"),
        ("calibrated count", (3, 0.001, 0, 0), "cases", "cases is 3, expected 0"),
        (
            "calibrated outlier",
            (461, 0.4, -3.21, 4.13),
            "column 4",
            "a point has column 4 = 461, where -3.2 to 4.1 is usual",
        ),
        (
            "calibrated outlier",
            (7.5, 2, 2, 2),
            "depth",
            "a point has depth 7.50, where 2 is usual",
        ),
        (
            "calibrated location",
            (1e6, 0.0015, 0.00101, 0.00204),
            "feature 2",
            "feature 2 averages 1,000,000, expected 0.0010 to 0.0020",
        ),
        (
            "calibrated location",
            (5.0001, 3.0, 1.0, 5.00001),
            "x",
            "x averages 5.0001, expected 1.0000 to 5.0000",
        ),
        (
            "calibrated location",
            (3.14159e-12, 1e-12, 5e-13, 1.523e-12),
            "x",
            "x averages 3.14e-12, expected 5e-13 to 1.52e-12",
        ),
        (
            "calibrated location",
            (3.14159e20, 1e20, 5e19, 1.523e20),
            "x",
            "x averages 3.14e+20, expected 5e+19 to 1.52e+20",
        ),
        ("calibrated location", (4.2, -1e-17), "x", "x averages 4.20, expected about 0.00"),
        ("calibrated local", (300, 0.021), None, "300 points in one region, expected 0.02"),
        (
            "calibrated correlation",
            (-0.52, 0.81),
            "y",
            "the correlation of y with {x} is -0.52, expected about 0.81",
        ),
        ("exceedance outliers", (1, 0, 0, 0), None, "1 of 30 points lies far out, expected none"),
        (
            "janossy crowding",
            (1, 20, 12, 28),
            None,
            "1 of 30 points is in the densest region, expected 12 to 28",
        ),
    ],
)
def test_sentences(check, figures, feature, sentence):
    spec = SPECS[tuple(check.split())]
    assert say(spec, Check(0.1, *figures, feature=feature), features=("{x}", "y")) == sentence


@pytest.mark.parametrize(
    ("settings", "later", "words"),
    [
        ({}, [411], "the count is 411, expected "),
        ({}, [115], "the count has drifted up: "),
        ({}, [411, 100], "the count of series 1 is 411, expected "),
        ({}, [100, 115], "the count of series 2 has drifted up: "),
        ({"features": ["cases"]}, [411], "cases is 411, expected "),
        ({"detector": "count-chart"}, [100, 411], "the count of series 2"),
    ],
)
def test_a_series_of_counts_needs_no_name(settings, later, words):
    alarms = []
    monitor = Monitor(alpha=1e-4, on_alarm=alarms.append, **settings)
    for counts in np.random.default_rng(0).poisson(100, (300, len(later))):
        monitor.observe("key", counts=counts)
    alarms.clear()
    for _ in range(40):
        monitor.observe("key", counts=later)
    assert words in alarms[0].summary


@pytest.mark.parametrize("sentence", SENTENCES)
def test_every_sentence_of_every_detector(sentence):
    spec = SENTENCES[sentence]
    for figures in [
        (1, 0.003, 0, 0),
        (1, 20.2, 12, 30),
        (461, -1e-17, -1e-9, 4.13),
        (1e100, 1.5, 1.25, 1.75),
        (1e-300, 3e-300, 2e-300, 4e-300),
        (123456789.123456, 7.25, 7.25, 7.25),
    ]:
        for feature, names in [("feature 2", ()), ("2024", ("2023", "2024")), ("y", "xyz")]:
            region = Region(*[[1.5] * (len(names) or 2)] * 2)
            for n, direction in zip((1, 1200), spec.directions, strict=True):
                text = say(spec, Check(0.1, *figures, feature, direction, region), n, names)
                assert "check alarmed" not in text
                for name, fault in FAULTS.items():
                    assert not re.search(fault, text), name


numbers = st.floats(-1e100, 1e100) | st.floats(-1e3, 1e3) | st.integers(-(10**6), 10**6)


@given(st.lists(numbers, min_size=4, max_size=4))
def test_figures_are_short_and_near_their_values(values):
    texts = say(FIGURES, Check(0.1, *values)).split(" | ")
    spread = max(values) - min(values) or abs(values[0])
    for text, value in zip(texts, values, strict=True):
        assert len(text) <= 22
        error = abs(float(text.replace(",", "")) - value)
        assert error <= spread / 100 + abs(value) * 1e-14


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.25, "0.25s"), (95, "95s"), (9000, "2.5h"), (1e8, "1,157d")]
)
def test_durations(seconds, words):
    assert duration(seconds) == words


def test_lists():
    assert [listed("xyz"[:n]) for n in (1, 2, 3)] == ["x", "x and y", "x, y and z"]
