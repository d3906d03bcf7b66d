"""Fixtures for the whole suite. One real Kafka serves a session: give topics unique names."""

import numpy as np
import pytest
from hypothesis import settings

from rfsstream.local.broker import LocalBroker
from tests.support.security import SecureListener

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

# `make quick` leaves out the tests that are marked `external` or `slow` here.
# A test is external if it, or one of its fixtures, uses one of these names.
SERVICES = {"LocalBroker", "require_tool", "alertmanager", "prometheus"}
# These two hold parts of test ids: a folder, a file or a test's name.
EXTERNAL = ["tests/chaos/", "tests/local/test_broker.py", "tests/local/test_demo.py"]
SLOW = [
    "tests/studies/",
    "tests/detectors/calibrated/test_accuracy.py",
    "tests/detectors/calibrated/test_adding_a_check.py",
    "tests/detectors/calibrated/test_tail.py",
    "::test_a_small_alpha_is_held",
    "::test_a_lasting_change_alarms_at",
    "::test_a_key_that_has_warmed_up_stays_so",
    "::test_it_leaves_warm_up_and_stays_out",
    "::test_with_no_broker_a_worker_says_so",
]


def pytest_itemcollected(item):
    if SERVICES & _names_used(item) or any(part in item.nodeid for part in EXTERNAL):
        item.add_marker(pytest.mark.external)
    if any(part in item.nodeid for part in SLOW):
        item.add_marker(pytest.mark.slow)


def _names_used(item):
    fixtures = item._fixtureinfo.name2fixturedefs.values()
    functions = [item.function, *(each.func for overrides in fixtures for each in overrides)]
    return {name for function in functions for name in function.__code__.co_names}


def pytest_collection_modifyitems(items):
    """Put the long files first, so that no process is left with one while the other idles."""
    long = {item.path for item in items if item.get_closest_marker("external")}
    items.sort(key=lambda item: (item.path.parent.name != "chaos", item.path not in long))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def _secure_listener(tmp_path_factory):
    return SecureListener(tmp_path_factory.mktemp("certificates") / "ca.pem")


@pytest.fixture(scope="session")
def broker(tmp_path_factory, _secure_listener):
    """The address of a running broker."""
    with LocalBroker(tmp_path_factory.mktemp("kafka"), 0, _secure_listener.prepare()) as kafka:
        yield kafka.address


@pytest.fixture(scope="session")
def secure_broker(broker, _secure_listener):
    """The same broker's SASL_SSL listener: address, ca_file, username and password."""
    _secure_listener.add_scram_user(broker)
    return _secure_listener
