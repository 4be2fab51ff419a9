"""Programs that only some tests need. Without them those tests skip, except in CI."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest

from tests.support.processes import LAGWISE

PATH = os.pathsep.join([str(Path(LAGWISE).parent), os.environ["PATH"], "/usr/sbin"])
ENVIRONMENT = os.environ | {"PATH": PATH, "no_proxy": "*"}
_ports_given = count(os.getpid())


def lacking(what):
    if os.environ.get("LAGWISE_TEST_ALL"):
        pytest.fail(f"needs {what}")
    pytest.skip(f"needs {what}; .ci/run shows how to install it")


def program(name):
    return shutil.which(name, path=PATH) or lacking(name)


def run(name, *args, **options):
    """The program's output. It must succeed."""
    command = [program(name), *map(str, args)]
    done = subprocess.run(
        command, env=ENVIRONMENT, capture_output=True, text=True, timeout=150, **options
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


@contextmanager
def background(name, *args, env=None, **options):
    command = [program(name), *map(str, args)]
    environment = ENVIRONMENT | (env or {})
    options = {"stdin": subprocess.DEVNULL, "env": environment, **options}
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_port():
    """For a program that binds it later. The kernel hands out only higher ports, so no other
    socket takes it meanwhile, and each pytest process has a range of its own.
    """
    process = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        port = 20_000 + 500 * (process % 24) + next(_ports_given) % 500
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
