import pytest

from tests.support.deployment import Deployment


@pytest.fixture
def deployment(broker, tmp_path):
    return Deployment(broker, tmp_path)
