import os
import signal
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.processes import Service
from tests.support.proxies import Proxy
from tests.support.wire import Origin

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# The tests already run on every core.
os.environ["LAGWISE_PROCESSES"] = "1"

# Under nohup or a shell's &, these are ignored, and every child would inherit that. A handler is
# not inherited.
for number in (signal.SIGHUP, signal.SIGINT):
    if signal.getsignal(number) is signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


@pytest.fixture
def running():
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def start(running, tmp_path):
    """Starts `lagwise ARGS --json` in the test's folder, and stops it after the test."""
    return lambda *args, **options: running(Service(args, tmp_path, **options))


@pytest.fixture
def origin(running):
    return lambda *args, **options: running(Origin(*args, **options))


@pytest.fixture
def serve(running):
    return lambda *args, **options: running(Proxy(*args, **options))
