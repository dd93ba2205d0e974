import os

import pytest
from hypothesis import settings

# As the command line does: with small matrices, more threads only fight the tests' other processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def claims_of_its_own():
    """A claim holds for the whole host, and the tests' processes share their made-up actuators."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wadc.gateway.serve.operator.claims.NAMESPACE", f"wadc-test-{os.getpid()}")
        yield
