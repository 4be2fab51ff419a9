import os
import signal
import subprocess

import psutil
import pytest

from lagwise.study import DEMO
from tests.support.processes import (
    FREE_PORTS,
    LAGWISE,
    any_alive,
    children_of,
    fetch,
    lagwise_json,
    metric,
    wait_until,
)

SIGNALS = [signal.SIGINT, signal.SIGHUP, signal.SIGKILL]


@pytest.fixture
def comparing(tmp_path):
    """A `compare` that has reached its live run, and its children."""
    command = [LAGWISE, "compare", "--policy", "rr", "--sim-jobs", "100", "--out", tmp_path / "out"]
    command.append("--no-calibrate")
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            wait_until(lambda: any("decision" in j.read_text() for j in tmp_path.glob("*/*.jsonl")))
            yield process, children_of(process)
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("ending", SIGNALS)
def test_up_leaves_no_process_however_it_ends(start, ending):
    up = start("up", DEMO, "--policy", "jsq-ed", *FREE_PORTS)
    children = children_of(up.process)
    assert len(children) == 2
    assert fetch(up.proxy)[0] == 200
    up.process.send_signal(ending)
    assert up.process.wait(20) == (-ending if ending == signal.SIGKILL else 0)
    wait_until(lambda: not any_alive(children))
    assert "Traceback" not in up.log()


@pytest.mark.slow
@pytest.mark.parametrize("ending", SIGNALS)
def test_an_interrupted_compare_leaves_no_process_and_no_half_result(comparing, tmp_path, ending):
    process, children = comparing
    assert len(children) == 2
    process.send_signal(ending)
    assert "Traceback" not in process.communicate(timeout=20)[1]
    assert process.returncode != 0
    wait_until(lambda: not any_alive(children))
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_when_a_child_dies_compare_fails_and_keeps_what_it_has(comparing, tmp_path):
    process, children = comparing
    children[0].kill()
    assert "process ended by signal 9" in process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert not any_alive(children)
    assert '"simulation"' in (tmp_path / "out/results.json").read_text()


def test_worker_serve_load_and_replay_by_hand(start, tmp_path):
    workers = start("worker", "--listen", ":0", "--count", 2, "--ack-delay", "30ms").workers
    scenario = tmp_path / "s.toml"
    scenario.write_text(
        "policy = 'sed-ed'\nworkload.load = 0.5\nproxy.size_header = 'Lagwise-Size'\n"
        + "".join(f"[[servers]]\nrate = 50\nurl = '{url}'\n" for url in workers)
    )
    serve = start("serve", scenario, *FREE_PORTS, "--journal", "j.jsonl")
    output = lagwise_json("load", scenario, "--target", serve.proxy, "--jobs", 50, "--warmup", 0)
    (row,) = output["results"]
    assert (row["source"], row["jobs"], row["errors"]) == ("live", 50, 0)
    assert row["max_lateness"] >= row["mean_lateness"] > 0

    assert metric(serve.admin, "lagwise_requests_total", code="200") == 50
    assert metric(serve.admin, "lagwise_feedback_up") == 2
    wait_until(lambda: metric(serve.admin, "lagwise_estimated_queue_length") == 0)
    assert metric(serve.admin, "lagwise_ack_delay_seconds", backend=workers[0]) >= 0.03
    assert serve.stop() == 0
    replayed = lagwise_json("replay", tmp_path / "j.jsonl")
    assert (replayed["matches"], replayed["decisions"], replayed["complete"]) == (50, 50, True)


@pytest.mark.slow
def test_with_acks_a_response_tells_the_policy_nothing(start):
    up = start("up", DEMO, "--policy", "jsq-0", "--set", "feedback.delay=inf", *FREE_PORTS)
    for _ in range(3):
        assert fetch(up.proxy, headers={"Lagwise-Size": 0})[0] == 200
    assert metric(up.admin, "lagwise_in_flight_requests") == 0
    assert metric(up.admin, "lagwise_estimated_queue_length") == 3


@pytest.mark.slow
def test_a_slow_simulation_can_be_stopped():
    command = [LAGWISE, "simulate", DEMO, "--policy", "jsq-ed", "--set", "feedback.delay=1h"]
    with subprocess.Popen(command) as process:
        try:
            wait_until(lambda: psutil.Process(process.pid).cpu_times().user > 2)
            process.terminate()
            assert process.wait(20) == 128 + signal.SIGTERM
        finally:
            process.kill()
