from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.processes import Service

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture
def start(tmp_path):
    """Starts `lagwise ARGS --json` in the test's folder, and stops it after the test."""
    with ExitStack() as running:
        yield lambda *args, **options: running.enter_context(Service(args, tmp_path, **options))
