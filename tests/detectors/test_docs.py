"""The pages about detectors stay true."""

import re
import sys
from types import ModuleType

import numpy as np
import pytest

from rfsstream.detectors.registry import DETECTORS, detector_class
from tests.detectors import test_contract as suite
from tests.support.commands import run_program, write_events
from tests.support.detectors import poisson_patterns
from tests.support.paths import DOCS


@pytest.fixture
def _extent(monkeypatch):
    """Install the guide's example as the guide says to."""
    guide = (DOCS / "adding-a-detector.md").read_text()
    name, path = re.search(r'"(\w+)": "([\w.:]+)",', guide).groups()
    module = ModuleType(path.split(":")[0])
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(DETECTORS, name, path)
    exec(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1], module.__dict__)


@pytest.mark.usefixtures("_extent")
def test_the_example_keeps_the_contract():
    case = suite.Case("extent", "points")
    suite.test_batch_size_does_not_matter(case, case.baseline, 1)
    suite.test_the_order_of_points_does_not_matter(case, case.baseline)
    suite.test_usual_and_hostile_windows_after_a_hostile_history(case)
    suite.test_a_key_may_start_with_windows_of_no_dimension(case, suite.FIT_WINDOWS + 3)


@pytest.mark.usefixtures("_extent")
def test_the_example_fits_and_alarms(tmp_path):
    patterns = poisson_patterns(np.random.default_rng(0), 200)
    history = write_events(tmp_path / "history.jsonl", ({"points": p} for p in patterns))
    today = write_events(tmp_path / "today.jsonl", [{"points": patterns[0] * k} for k in (1, 20)])
    model = tmp_path / "extent.json"
    run_program("fit", history, "--detector", "extent", "--set", "min_points=3", "-o", model)
    scores = run_program("score", today, "--model", model).json_lines()
    assert [score["alarm"] for score in scores] == [False, True]


@pytest.mark.parametrize("name", DETECTORS)
def test_every_setting_and_check_is_documented(name):
    pages = ["detectors.md", *(["calibrated.md"] if name == "calibrated" else [])]
    text = "".join((DOCS / page).read_text() for page in pages)
    detector = detector_class(name)
    names = [*detector.settings_type.__struct_fields__, *(check.name for check in detector.checks)]
    assert [word for word in names if f"`{word}`" not in text] == []
