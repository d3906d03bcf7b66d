"""Tethered children. That they end with a killed parent is shown on Kafka, in test_broker.py."""

from concurrent.futures import ThreadPoolExecutor
from signal import SIGKILL, SIGTERM

import psutil
import pytest

from rfsstream.local.processes import TetheredProcess
from tests.support.waiting import wait_until


@pytest.fixture(autouse=True)
def _nothing_is_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def test_a_child_outlives_the_thread_that_started_it():
    with ThreadPoolExecutor() as pool:
        child = pool.submit(TetheredProcess, ["sleep", "60"]).result()
    assert child.wait(0.2) is None
    child.stop()
    assert child.wait() == -SIGTERM


def test_a_child_that_ignores_sigterm_is_killed(tmp_path):
    script = "trap '' TERM; touch deaf; exec sleep 60"
    child = TetheredProcess(["sh", "-c", script], cwd=tmp_path)
    wait_until((tmp_path / "deaf").exists)
    child.stop(patience=0.1)
    assert child.wait() == -SIGKILL


def test_a_missing_program_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        TetheredProcess([tmp_path / "missing"])
