"""The promises of `rfsstream.detectors.contract`, checked on every registered detector."""

import json
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytest

from rfsstream.detectors.contract import SCORED, Context
from rfsstream.detectors.registry import DETECTORS, build_detector, detector_class
from rfsstream.errors import StateError
from tests.support.detectors import ARRAYS, assert_sound, in_control, observe

FIT_WINDOWS, WINDOWS, HOUR = 40, 70, 3600.0
PRIOR = {"c": 15, "d": 1, "m": [5, 5], "l": 1, "nu": 3, "psi": [[4, 1], [1, 4]]}

# Settings that take a detector down other paths than its defaults do.
VARIANTS = {
    "predictive-check": [{"predictive": "printed", "discount": 0.5, "prior": PRIOR}],
    "janossy": [{"density": "kernel", "region": 0.5, "lengths": "empirical", "box_cox": True}],
    "exceedance": [{"method": "gumbel"}, {"online": True}],
    "count-chart": [
        {"method": "svdd"},
        {"method": "log-ratio"},
        {"method": "logit", "training_rows": 200},
    ],
}


@dataclass
class Case:
    name: str
    kind: str
    settings: dict = field(default_factory=dict)
    season: float | None = None

    def __str__(self):
        season = ["seasonal"] if self.season else []
        first = [f"{name}={value}" for name, value in self.settings.items()][:1]
        return "-".join([self.name, self.kind, *first, *season])

    def build(self):
        is_fitted = "fit_windows" in detector_class(self.name).settings_type.__struct_fields__
        settings = self.settings | ({"fit_windows": FIT_WINDOWS} if is_fitted else {})
        return build_detector(self.name, settings, Context(season=self.season, window=HOUR))

    @cached_property
    def baseline(self):
        """The findings and the state after the standard stream, as one batch."""
        states = [b""]
        return self.run(self.stream(), states=states), states[0]

    @cached_property
    def dimension(self):
        preferred = (24,) if self.kind == "density" else (2, 1)
        return next(d for d in preferred if not self.build().refusal(self.kind, d))

    def stream(self, seed=0, windows=WINDOWS):
        """In control, but for a few windows near the end."""
        stream = in_control(np.random.default_rng(seed), self.kind, self.dimension, windows)
        stream[-9] = stream[-9] ** 3
        if self.kind == "points":
            stream[-5], stream[-3] = stream[-5][:0], stream[-3][:1]
        return stream

    def run(self, windows, start=0, **options):
        """Each call has a new detector object: only the states carry anything over."""
        options.setdefault("times", HOUR * (start + np.arange(len(windows))))
        return observe(self.build(), windows, self.kind, **options)


def cases():
    for name in DETECTORS:
        detector = detector_class(name)
        for kind in detector.kinds:
            yield from (Case(name, kind, settings) for settings in [{}, *VARIANTS.get(name, [])])
        if detector.seasonal:
            yield Case(name, detector.kinds[0], season=4 * HOUR)


CASES = list(cases())
points_only = pytest.mark.parametrize("case", [c for c in CASES if c.kind == "points"], ids=str)


@pytest.fixture(params=CASES, ids=str)
def case(request):
    return request.param


@pytest.fixture
def baseline(case):
    return case.baseline


def assert_same(left, right, left_rows=..., right_rows=...):
    for name in ARRAYS:
        np.testing.assert_array_equal(
            getattr(left, name)[left_rows], getattr(right, name)[right_rows], err_msg=name
        )


def described(case, state, dimension):
    return json.loads(
        json.dumps(case.build().describe(state, case.kind, dimension), allow_nan=False)
    )


def test_it_leaves_warm_up_and_stays_out(case, baseline):
    findings, _ = baseline
    assert_sound(findings, case.dimension)
    assert (findings.status[-10:] == SCORED).all()
    assert len(set(findings.p_value[-10:])) > 1


@pytest.mark.parametrize("batch_size", [1, 7])
def test_batch_size_does_not_matter(case, baseline, batch_size):
    states = [b""]
    assert_same(case.run(case.stream(), states=states, batch_size=batch_size), baseline[0])
    assert states == [baseline[1]]


@points_only
def test_the_order_of_points_does_not_matter(case, baseline):
    rng = np.random.default_rng(1)
    findings = case.run([rng.permutation(window) for window in case.stream()])
    np.testing.assert_allclose(findings.p_value, baseline[0].p_value, rtol=1e-6, atol=1e-12)


def test_keys_do_not_affect_each_other(case, baseline):
    ours, theirs = case.stream(), [3 * window for window in case.stream(seed=1)]
    mixed = [window for pair in zip(theirs, ours, strict=True) for window in pair]
    steps, states = np.arange(len(mixed)), [b"", b""]
    findings = case.run(mixed, states=states, key_index=steps % 2, times=HOUR * (steps // 2))
    assert_same(findings, baseline[0], slice(1, None, 2))
    assert states[1] == baseline[1]


def test_a_window_that_is_not_learned_leaves_no_trace(case, baseline):
    ours, others = case.stream(), case.stream(seed=1)
    mixed = [window for pair in zip(others, ours, strict=True) for window in pair]
    steps, states = np.arange(len(mixed)), [b""]
    findings = case.run(mixed, states=states, learn=steps % 2, times=HOUR * (steps // 2))
    assert_same(findings, baseline[0], slice(1, None, 2))
    case.run(others[-10:], WINDOWS, states=states, learn=False)
    assert states == [baseline[1]]


def test_state_carries_over_to_a_new_detector(case, baseline):
    stream, states = case.stream(), [b""]
    for start, stop in ((0, 3), (3, FIT_WINDOWS), (FIT_WINDOWS, 62), (62, WINDOWS)):
        findings = case.run(stream[start:stop], start, states=states)
        assert_same(findings, baseline[0], right_rows=slice(start, stop))
        assert type(states[0]) is bytes
    assert states == [baseline[1]]


def test_state_does_not_grow(case, baseline):
    states, sizes = [baseline[1]], []
    for part in range(2):
        case.run(case.stream(part + 1, 200), WINDOWS + 200 * part, states=states)
        sizes.append(len(states[0]))
    assert sizes[1] <= sizes[0]


def test_state_of_another_shape_is_refused(case):
    with pytest.raises(StateError):
        case.run(case.stream()[:1], states=[b"\xc1" * 1_000_000])


def test_descriptions_are_json(case, baseline):
    states = [b""]
    case.run(case.stream()[:3], states=states)
    stages = [described(case, state, case.dimension) for state in (b"", states[0], baseline[1])]
    assert stages[0] != stages[1] != stages[2]


def test_an_overview_of_many_keys_agrees_with_their_descriptions(case, baseline):
    states = [b""]
    case.run(case.stream()[:3], states=states)
    states += [baseline[1], b""]
    if case.name == "calibrated":  # a season and a trend, so that other forecasts take over
        stream = case.stream(windows=400)
        grown = [np.tile(w, (1 + i // 80 + 3 * (i % 4 == 0), 1)) for i, w in enumerate(stream)]
        if case.kind == "counts":
            grown = [window.sum(axis=0) for window in grown]
        case.run(grown, states=(own := [b""]))
        assert not case.season or described(case, own[0], case.dimension)["seasons_in_use"]
        states += own
    overviews = case.build().overview(states, case.kind, case.dimension)
    for state, overview in zip(states, overviews, strict=True):
        whole = described(case, state, case.dimension)
        count = sum(whole["usual_count"]) if "usual_count" in whole else whole.get("expected_count")
        assert overview.warming_up == whole["warming_up"]
        assert overview.windows == whole.get("windows", whole.get("windows_with_data"))
        assert overview.expected_count == pytest.approx(count)


def hostile(case):
    """Valid windows at the edges of what the pipeline lets through."""
    usual = case.stream()[0]
    alternating = np.resize([1.0, 0.0, 0.0], usual.shape)
    if case.kind == "counts":
        return [0 * usual, usual, 1e15 + 0 * usual, 1e15 * alternating]
    scaled = [usual, 1e-300 * usual, 1e100 * (usual / np.abs(usual).max()), 1e100 * alternating]
    if case.kind == "density":
        return [*scaled, 1 + 0 * usual]
    return [*scaled, usual[:0], usual[:1], 0 * usual, -1e100 + 0 * usual, 1e-160 * usual]


def test_hostile_windows_after_a_usual_history(case, baseline):
    states = [baseline[1]]
    findings = case.run(hostile(case) * 3 + case.stream()[:5], WINDOWS, states=states)
    assert_sound(findings, case.dimension)
    assert described(case, states[0], case.dimension)


def test_usual_and_hostile_windows_after_a_hostile_history(case):
    windows = hostile(case)
    mixed = windows * math.ceil(FIT_WINDOWS / len(windows))
    with_outliers = windows + case.stream()[:FIT_WINDOWS]
    for history in [*([window] * FIT_WINDOWS for window in windows), mixed, with_outliers]:
        states = [b""]
        findings = case.run(history + case.stream()[:3] + windows, states=states)
        assert_sound(findings, case.dimension)
        assert described(case, states[0], case.dimension)


@points_only
@pytest.mark.parametrize("empty", [3, FIT_WINDOWS + 3])
def test_a_key_may_start_with_windows_of_no_dimension(case, empty):
    states = [b""]
    assert_sound(case.run([[]] * empty, states=states, dimension=0), 0)
    assert described(case, states[0], 0)
    findings = case.run(case.stream(windows=100), empty, states=states)
    assert_sound(findings, case.dimension)
    assert findings.status[-1] == SCORED
