"""The `lagwise` command, run as a user runs it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import psutil
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[2]
LAGWISE = str(Path(sys.executable).with_name("lagwise"))
FREE_PORTS = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")


def lagwise(*args, cwd=None, env=None):
    return subprocess.run(
        [LAGWISE, *map(str, args)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=150,
        check=False,
    )


def lagwise_json(*args, **options):
    done = lagwise(*args, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*args, **options):
    """The one line with which a command refuses its input."""
    done = lagwise(*args, **options)
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    (line,) = done.stderr.splitlines()
    return line


class Service:
    """A command that runs until it is stopped. What it announces becomes attributes."""

    def __init__(self, args, cwd, env=None):
        self._log = tempfile.NamedTemporaryFile(mode="a")  # noqa: SIM115
        self.process = subprocess.Popen(
            [LAGWISE, *map(str, args), "--json"],
            cwd=cwd,
            env=os.environ | (env or {}),
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        line = self.process.stdout.readline()
        assert line, self.log()
        vars(self).update(json.loads(line))

    def log(self):
        return Path(self._log.name).read_text()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        try:
            return self.process.wait(20)
        finally:
            self.process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGINT)
        self.process.stdout.close()
        self._log.close()


def fetch(url, method="GET", body=None, headers=None):
    """The status, headers and body. A dict is sent as JSON."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=30)
    try:
        target = url.partition(parts.netloc)[2] or "/"
        payload = json.dumps(body) if isinstance(body, dict) else body
        connection.request(method, target, payload, headers or {})
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


def page(url):
    """The text at a URL; empty unless it answers 200."""
    with contextlib.suppress(OSError):
        status, _, body = fetch(url)
        if status == 200:
            return body.decode()
    return ""


def metric(admin, name, **labels):
    """The sum of a metric's samples that have these labels."""
    families = text_string_to_metric_families(fetch(f"{admin}/metrics")[2].decode())
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return outcome


def reload(serve, result="ok"):
    before = metric(serve.admin, "lagwise_reloads_total", result=result)
    serve.process.send_signal(signal.SIGHUP)
    wait_until(lambda: metric(serve.admin, "lagwise_reloads_total", result=result) > before)


def children_of(process):
    return psutil.Process(process.pid).children(recursive=True)


def any_alive(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                return True
    return False
