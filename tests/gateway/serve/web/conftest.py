import pytest

from tests.gateway.serve.web.serving import Served


@pytest.fixture
def served():
    server = Served()
    yield server
    server.close()
