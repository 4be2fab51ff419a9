import pytest

from tests.support.network import Network


@pytest.fixture
def network(running, tmp_path):
    return running(Network(tmp_path))
