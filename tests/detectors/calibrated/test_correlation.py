"""The check `correlation`."""

import numpy as np
import pytest

from rfsstream.detectors.calibrated import Calibrated
from rfsstream.detectors.contract import DIRECTION, EXPECTED, FEATURE, OBSERVED, P_VALUE
from rfsstream.detectors.registry import build_detector
from tests.support.detectors import observe, poisson_patterns

CORRELATION = [check.name for check in Calibrated.checks].index("correlation")


def details(windows):
    return observe(build_detector("calibrated"), windows).checks[:, CORRELATION]


def test_it_names_a_feature_and_gives_its_correlation(rng):
    mixing = np.array([[1, 0, 0], [0, 100, 0.006], [0, 0, 0.008]])
    windows = [w @ mixing for w in poisson_patterns(rng, 200, 80, 3)]
    windows[-1][:, 2] *= -1
    found = details(windows)[-1]
    assert found[P_VALUE] < 1e-3
    assert (found[FEATURE], found[DIRECTION]) == (2, -1)
    assert found[OBSERVED] == pytest.approx(np.corrcoef(windows[-1].T)[1, 2])
    assert found[EXPECTED] == pytest.approx(0.6, abs=0.03)


def test_a_shift_or_a_common_scale_is_left_to_other_checks(rng):
    windows = [w @ [[1, 0.6], [0, 0.8]] for w in poisson_patterns(rng, 200, 80)]
    usual = details(windows)[-1, P_VALUE]
    assert details([*windows[:-1], 3 * windows[-1] + 5])[-1, P_VALUE] == pytest.approx(usual)


@pytest.mark.parametrize("mixing", [[[1.0]], [[1.0, 0.0]], [[1.0, 2.0]]], ids=str)
def test_it_is_absent_with_one_feature_that_varies(mixing, rng):
    assert np.isnan(details([w @ mixing for w in poisson_patterns(rng, 100, 80, 1)])[50:]).all()
