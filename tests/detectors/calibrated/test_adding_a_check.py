"""The manual's example check, in a copy of the package, on keys that were stored without it."""

import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rfsstream
from rfsstream.detectors.contract import OBSERVED, P_VALUE, SCORED, Context
from rfsstream.detectors.registry import build_detector
from tests.support.detectors import make_batch, observe, poisson_patterns
from tests.support.paths import ROOT

PROGRAM = """
import pickle, sys
from numba.core import event
from rfsstream.detectors.registry import build_detector

settings, context, batch, states = pickle.load(sys.stdin.buffer)
with event.install_recorder("numba:run_pass") as passes:
    findings = build_detector("calibrated", settings, context).observe(batch, states)
pickle.dump((findings, {e.data["module"] for _, e in passes.buffer}), sys.stdout.buffer)
"""


def observe_in(folder, context, batch, states, settings=None, **environment):
    """The findings of the package in this folder, and the modules that it had to compile."""
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM],
        input=pickle.dumps((settings, context, batch, states), 5),  # it keeps arrays read-only
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)} | environment,
    )
    return pickle.loads(output)


def test_one_file_and_one_row_add_a_check_and_keys_carry_on(rng, tmp_path):
    detector, states = build_detector("calibrated"), [b""]
    observe(detector, poisson_patterns(rng, 100, rate=20), states=states)
    following = poisson_patterns(rng, 300, rate=20)
    following[-1][:12] = 0.3
    before = observe(detector, following, states=list(states))

    package = shutil.copytree(Path(rfsstream.__file__).parent, tmp_path / "rfsstream")
    checks, manual = package / "detectors/calibrated/checks", ROOT / "docs/adding-a-check.md"
    source, row = re.findall(r"```(?:python|text)\n(.*?)```", manual.read_text(), re.DOTALL)
    (checks / "copies.py").write_text(source)
    head, _, tail = (checks / "registry.py").read_text().rpartition(")")
    head = head.replace("\nCHECKS", "\nfrom . import copies\nCHECKS")
    (checks / "registry.py").write_text(f"{head}{row}){tail}")
    # Copies of a point are a cluster too, which `local` would find first.
    names = [check.name for check in detector.checks if check.name != "local"]
    settings = {"checks": [*names, "copies"]}
    after, compiled = observe_in(tmp_path, Context(), make_batch(following), states, settings)

    assert (after.status == SCORED).all()
    np.testing.assert_allclose(after.checks[:, 0, P_VALUE], before.checks[:, 0, P_VALUE], rtol=0.05)
    assert after.p_value[-1] < 0.01
    assert after.cause[-1] == len(detector.checks)
    assert after.checks[-1, -1, OBSERVED] == 11
    assert {m.rpartition(".")[2] for m in compiled if ".calibrated" in str(m)} == {"copies"}


@pytest.mark.parametrize("kind", ["points", "counts"])
@pytest.mark.parametrize("season", [None, 6.0])
def test_it_gives_the_same_results_without_the_jit(rng, kind, season):
    rates = np.repeat([20, 0, 20, 200, 20, 26], [60, 14, 20, 14, 30, 40])
    if kind == "points":
        windows = [rng.normal(rate / 50, 1, (rng.poisson(rate), 2)) for rate in rates]
    else:
        windows = rng.poisson(rates[:, None] * [1, 0.1])
    context = Context(season=season)
    batch = make_batch(windows, kind, times=np.arange(float(len(rates))))
    expected = build_detector("calibrated", {}, context).observe(batch, [b""])
    found, compiled = observe_in(ROOT, context, batch, [b""], NUMBA_DISABLE_JIT="1")
    assert not compiled
    assert expected.rebaselined.any()
    # Plain NumPy keeps single precision where compiled code widens it.
    np.testing.assert_allclose(found.p_value, expected.p_value, rtol=1e-3)
    np.testing.assert_allclose(found.checks, expected.checks, rtol=1e-2, atol=1e-6)
