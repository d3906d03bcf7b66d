from itertools import product

import numpy as np
import pytest
from scipy import stats

from rfsstream.studies.registry import run_study
from rfsstream.studies.study import Options
from rfsstream.studies.variance.hidden_markov import HiddenMarkov


def test_the_quick_study_shows_who_sees_what():
    result = run_study("variance", Options(quick=True))
    fall, same, rise = result.tables["gaussian"].rows
    assert fall["janossy, region 0.5"] > 0.9
    assert max(fall["janossy"], fall["HMM"], fall["one-class SVM"], *same.values()) < 0.8
    assert min(rise["janossy"], rise["HMM"], rise["one-class SVM"]) > 0.9
    assert result.tables["mixture"].rows[-1]["janossy"] > 0.7

    ward = result.tables["simulated_ward"]
    falling, constant, *_ = ward.rows
    assert "Simulated" in ward.title
    assert falling["stable, day 1"] < 0.12 < 0.25 < constant["stable, day 1"]
    assert len(result.figure().axes) == 4


def test_the_markov_likelihood_is_the_sum_over_all_paths():
    rng = np.random.default_rng(0)
    model = HiddenMarkov.fit(list(rng.normal(size=(20, 6, 2))), 3, 2, rng)
    sequences = [rng.normal(size=(length, 2)) for length in (1, 4, 2)]

    def by_paths(points):
        parts = stats.norm.pdf(points[:, None, None], model.means, np.sqrt(model.variances))
        emissions = (parts.prod(axis=3) * model.weights).sum(axis=2)
        return sum(
            model.start[path[0]]
            * model.transitions[path[:-1], path[1:]].prod()
            * emissions[range(len(path)), path].prod()
            for path in map(list, product(range(3), repeat=len(points)))
        )

    assert model.log_likelihoods(sequences) == pytest.approx(np.log(list(map(by_paths, sequences))))


def test_baum_welch_recovers_a_sticky_chain():
    rng = np.random.default_rng(0)
    states = [(rng.random(length) < 0.1).cumsum() % 2 for length in rng.integers(5, 40, 200)]
    sequences = [(6 * path + rng.normal(size=len(path)))[:, None] for path in states]
    fits = [HiddenMarkov.fit(sequences, 2, 1, rng) for _ in range(3)]
    model = max(fits, key=lambda fit: fit.log_likelihoods(sequences).sum())
    assert sorted(model.means.ravel()) == pytest.approx([0, 6], abs=0.1)
    assert model.transitions.diagonal() == pytest.approx([0.9, 0.9], abs=0.03)
