"""Fixtures for the whole suite. One real Kafka serves a session: give topics unique names."""

import numpy as np
import pytest
from hypothesis import settings

from rfsstream.local.broker import LocalBroker
from tests.support.security import SecureListener

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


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
