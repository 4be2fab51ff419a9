"""Locust itself, in processes of its own."""

import csv
import json
import subprocess
import threading

import pytest

from lagwise.study import DEMO, open_study
from tests.support.processes import (
    ROOT,
    any_alive,
    children_of,
    fetch,
    lagwise,
    lagwise_json,
    page,
    wait_until,
)
from tests.support.programs import background, free_port, run
from tests.support.wire import response

OPEN_LOOP = ("-f", ROOT / "deploy/locustfile.py", "--scenario", DEMO)
OWN_REQUESTS = """
import lagwise.locust

class Buyer(lagwise.locust.ClosedLoopUser):
    def request_for(self, index, size, value):
        return {"method": "POST", "url": "/buy", "json": {"size": size}}
"""


def raw_times(path):
    with path.open() as file:
        return sorted(csv.DictReader(file), key=lambda row: int(row["job"]))


def demo_jobs(count, seed=1):
    stream = open_study(DEMO, {}, "rr", seed).workload.stream(seed)
    return [stream.next() for _ in range(count)]


@pytest.mark.slow
def test_one_user_is_open_loop_and_its_times_are_raw(origin, tmp_path):
    everyone = threading.Barrier(60, timeout=30)
    backend = origin(lambda _: (everyone.wait(), response())[1])
    options = ("--headless", "--host", backend.url, "--jobs", 60, "--raw-times", "t.csv", "--json")
    (statistics,) = json.loads(run("locust", *OPEN_LOOP, *options, cwd=tmp_path))
    rows, jobs = raw_times(tmp_path / "t.csv"), demo_jobs(60)
    assert [(float(row["arrival"]), row["error"]) for row in rows] == [
        (j.arrival, "") for j in jobs
    ]
    times = [float(row["response"]) for row in rows]
    assert times[0] >= jobs[-1].arrival - jobs[0].arrival
    assert statistics["num_requests"] == 60
    assert statistics["total_response_time"] == pytest.approx(1000 * sum(times))


@pytest.mark.slow
def test_workers_share_one_stream_and_the_web_form_starts_it_twice(origin, running, tmp_path):
    backend, port, web = origin(), free_port(), f"127.0.0.1:{free_port()}"
    master = ("--master", "--master-bind-host=127.0.0.1", f"--master-bind-port={port}")
    site = ("--web-host=127.0.0.1", f"--web-port={web.partition(':')[2]}", "--raw-times=t.csv")
    running(background("locust", *OPEN_LOOP, *master, *site, cwd=tmp_path))
    (tmp_path / "tagged.py").write_text(
        "import os, lagwise.locust\nclass OpenLoopUser(lagwise.locust.OpenLoopUser):\n"
        "    default_headers = {'Process': str(os.getpid())}"
    )
    for _ in range(2):
        running(
            background("locust", "-f", "tagged.py", "--worker", "--master-port", port, cwd=tmp_path)
        )

    def status():
        return json.loads(page(f"http://{web}/stats/requests") or "{}")

    def ready():
        return [worker["state"] for worker in status().get("workers", [])] == ["ready"] * 2

    wait_until(ready, 60)
    for seed, name in ((1, "t.csv"), (2, "t-2.csv")):
        backend.seen.clear()
        form = f"user_count=4&spawn_rate=99&host={backend.url}&jobs=50&seed={seed}"
        kind = {"Content-Type": "application/x-www-form-urlencoded"}
        assert fetch(f"http://{web}/swarm", "POST", form, kind)[0] == 200
        wait_until(lambda: backend.seen and len(raw_times(tmp_path / name)) == 50, 60)  # noqa: B023
        wait_until(lambda: status()["stats"][-1]["num_requests"] == 50 and ready(), 60)
        sizes = [job.size for job in demo_jobs(50, seed)]
        assert sorted(float(asked.get("lagwise-size")) for asked in backend.seen) == sorted(sizes)
        assert [float(row["size"]) for row in raw_times(tmp_path / name)] == sizes
        assert len({asked.get("process") for asked in backend.seen}) == 2


@pytest.mark.slow
def test_a_closed_loop_user_waits_for_each_answer(origin, tmp_path):
    (tmp_path / "locustfile.py").write_text(OWN_REQUESTS)
    backend = origin(lambda _: (threading.Event().wait(0.25), response())[1])
    options = ("--headless", "--jobs", 4, "--think-time", 0, "--set", "workload.size=3")
    run("locust", "--scenario", DEMO, "--host", backend.url, *options, cwd=tmp_path)
    assert len(backend.wires) == 1
    assert {(asked.target, asked.body) for asked in backend.seen} == {(b"/buy", b'{"size": 3.0}')}


def test_a_bad_scenario_gets_one_line_and_exit_code_2(tmp_path):
    options = ("--headless", "--set", "workload.lod=1", "--host", "http://127.0.0.1:1")
    with background("locust", *OPEN_LOOP, *options, stderr=subprocess.PIPE, text=True) as locust:
        said = locust.communicate(timeout=60)[1]
    assert (locust.returncode, "Traceback" in said) == (2, False)
    assert "did you mean 'load'?" in said


def test_a_scenario_of_prompts_is_refused():
    chats = ("--scenario", ROOT / "lagwise/scenarios/llm.toml")
    options = ("--headless", *chats, "--host", f"http://127.0.0.1:{free_port()}")
    with background("locust", *OPEN_LOOP, *options, stderr=subprocess.PIPE, text=True) as locust:
        assert "Locust sends no prompts" in locust.communicate(timeout=60)[1]
    assert locust.returncode == 2


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "mode"), [(0, "redirect"), (2, "async")])
def test_compare_gives_the_same_json_with_locust(tmp_path, workers, mode):
    command = (
        "compare",
        "--policy=rr",
        "--jobs=100",
        "--sim-jobs=99",
        f"--set=dispatcher.mode={mode}",
    )
    output = lagwise_json(*command, "--driver=locust", f"--locust-workers={workers}", cwd=tmp_path)
    live = output["results"][-1]
    assert (live["source"], live["jobs"], live["errors"]) == ("live", 100, 0)
    assert live["mean_response"] > live["mean_overhead"] > live["mean_lateness"] > 0
    assert len(live["utilisation"]) == 4
    assert not any("sizes" in warning for warning in output["warnings"])


@pytest.mark.slow
def test_load_counts_failures_alike_with_either_driver(origin):
    backend = origin(
        lambda asked: response("200 OK" if float(asked.get("lagwise-size")) < 1 else "503 No")
    )
    command = ("load", DEMO, "--target", f"{backend.url}/a?b", "--jobs", 40, "--warmup", 0)
    rows = [
        lagwise_json(*command, "--driver", name)["results"][0] for name in ("builtin", "locust")
    ]
    failures = sum(job.size >= 1 for job in demo_jobs(40))
    assert [(row["jobs"], row["errors"]) for row in rows] == [(40 - failures, failures)] * 2
    known = [{key for key, value in row.items() if value is not None} for row in rows]
    assert known[0] == known[1]
    assert {asked.target for asked in backend.seen} == {b"/a?b"}


@pytest.mark.slow
def test_locust_does_not_outlive_a_killed_load(origin, tmp_path):
    backend = origin()
    options = ("--target", backend.url, "--driver=locust", "--locust-workers=1")
    with background("lagwise", "load", DEMO, *options, env={"TMPDIR": str(tmp_path)}) as load:
        wait_until(lambda: backend.seen, 60)
        children = children_of(load)
    assert len(children) == 2
    wait_until(lambda: not any_alive(children))


@pytest.mark.slow
def test_a_request_that_hangs_times_out(origin):
    target = origin(script=lambda wire: wire.rest()).url
    done = lagwise("load", DEMO, "--target", target, "--jobs=3", "--timeout=0.2", "--driver=locust")
    assert (done.returncode, "3 × timed out" in done.stderr) == (1, True)


@pytest.mark.slow
def test_editing_a_run_restarts_its_stream_and_a_bad_value_stops_it(origin, running):
    backend, port = origin(), free_port()
    running(background("locust", *OPEN_LOOP, "--web-host=127.0.0.1", f"--web-port={port}"))
    web, kind = f"http://127.0.0.1:{port}", {"Content-Type": "application/x-www-form-urlencoded"}
    wait_until(lambda: page(web), 60)
    for seed in (1, 2):
        form = f"user_count=1&spawn_rate=9&host={backend.url}&jobs=9000&seed={seed}"
        fetch(f"{web}/swarm", "POST", form, kind)
        first = repr(demo_jobs(1, seed)[0].size)
        wait_until(lambda: first in [asked.get("lagwise-size") for asked in backend.seen])  # noqa: B023
    fetch(f"{web}/swarm", "POST", f"{form}&load=-1", kind)
    wait_until(lambda: json.loads(page(f"{web}/stats/requests"))["state"] == "stopped")
    assert "--load must be positive" in page(f"{web}/logs")
