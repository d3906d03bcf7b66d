"""Simulated point patterns, and fitted detectors, for the tests of janossy and exceedance."""

import msgspec
import numpy as np

from rfsstream.detectors.contract import Context
from rfsstream.detectors.registry import build_detector
from tests.support.detectors import fit


def gaussian(rng, size):
    return rng.normal(size=(size, 2)) @ [[3, 1], [0, 0.5]] + [100, -20]


def bimodal(rng, size):
    return rng.normal(size=(size, 2)) + 5 * (rng.random((size, 1)) < 0.4)


def skewed(rng, size):
    return rng.lognormal(size=(size, 2))


def patterns(rng, counts, points=gaussian):
    return np.split(points(rng, np.sum(counts)), np.cumsum(counts)[:-1])


def parameters(name, history, **settings):
    """A fitted model as it is in a file."""
    model = fit(build_detector(name, settings), history).model
    return msgspec.json.decode(msgspec.json.encode(model))


def fitted(name, history, alpha=0.01, **settings):
    model = parameters(name, history, **settings)
    return build_detector(name, settings, Context(alpha=alpha), model)
