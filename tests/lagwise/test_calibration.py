import asyncio
import csv
import json
import math
import threading
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagwise
from lagwise.experiments.calibration import (
    Calibration,
    calibration_jobs,
    idle_overhead,
    with_overhead,
)
from lagwise.experiments.compare import plan_comparison
from lagwise.experiments.live import jobs_of
from lagwise.experiments.results import compare_runs
from lagwise.experiments.simulation import new_results, run_policy
from lagwise.progress import Progress
from lagwise.report.tables import tables
from lagwise.study import JobSpan, open_study
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.job import Job
from lagwise_balancer.simulator.intervals import Interval
from lagwise_loadgen.outcome import Outcome
from tests.support.processes import fetch, lagwise_json


def bundled(name="demo", policy="rr", settings=None):
    return open_study(Path(name), settings or {}, policy, 1)


def simulated(study, source="paired"):
    row, stats = run_policy(study, study.policies[0], JobSpan(0, 160), "paired", Progress(True))
    row.source = source
    return row, stats


@pytest.mark.parametrize("policy", ["rr", "jsq-ed"])
@pytest.mark.parametrize("stated", [0, 0.5])
def test_the_overhead_is_added_once_to_each_job_in_place_of_a_stated_delay(policy, stated):
    study = bundled(policy=policy, settings={"dispatcher.network_delay": stated})
    plain = simulated(bundled(policy=policy))[1].by_job
    delayed = simulated(with_overhead(study, 0.003))[1].by_job
    assert delayed == {n: (at, pytest.approx(time + 0.003)) for n, (at, time) in plain.items()}
    assert study.system.network_delay == stated


def test_what_the_idle_overhead_does_not_explain_stays_in_the_difference():
    study = bundled()
    paired, live = simulated(study), simulated(with_overhead(study, 0.005), "live")
    Calibration(Interval(0.003, 0.0004), *simulated(with_overhead(study, 0.003))).add_to(*live)
    row, mean = live[0], paired[0].mean_response
    assert row.calibrated_response == pytest.approx(mean + 0.003)
    assert row.calibrated_difference == pytest.approx(0.002)
    assert row.calibrated_difference_ci95 == pytest.approx(0.0004)

    results = new_results(study)
    results.results, results.differences = [paired[0], row], [compare_runs(live, paired)]
    ((policy, idle, raw, raw_share, calibrated, share),) = next(
        table.rows for table in tables(results) if "calibrated" in table.header
    )
    assert (policy, idle, calibrated) == ("rr", "3.00 ± 0.40", "2.00 ± 0.40")
    assert raw.startswith("5.000 ±")
    assert (raw_share, share) == (f"{0.005 / mean:+.1%}", f"{0.002 / (mean + 0.003):+.1%}")


def test_the_idle_overhead_has_the_lateness_but_no_warmup_service_or_failure():
    def outcome(overhead):
        return Outcome(Job(0, 0.0, 1.0, 1.0), lateness=0.5, response=7 + overhead, sojourn=7)

    failed = Outcome(Job(0, 0.0, 1.0, 1.0), error="status 503")
    cold = [outcome(100)] * 20
    assert idle_overhead(cold + [outcome(2)] * 80) == Interval(2, 0)
    assert idle_overhead(cold + [outcome(1), outcome(3), failed, failed] * 20) == Interval(2, None)
    assert idle_overhead(cold + [outcome(1)] * 19 + [failed] * 61) is None


@pytest.mark.parametrize(("speedup", "count"), [(1, 300), (2, 600), (0.1, 100)])
def test_calibration_requests_are_paced_like_the_run(speedup, count):
    run = [Job(n, (n + 1) / 150, 1.0, 1.0) for n in range(50)]
    jobs = calibration_jobs(run, bundled().system, speedup, 1)
    gaps = [b.arrival - a.arrival for a, b in pairwise(jobs)]
    assert gaps == pytest.approx([2 * speedup / count] * (count - 1))


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(0, 100), st.floats(0, 1e9)), min_size=1, max_size=20))
def test_any_schedule_gives_two_seconds_of_light_work(schedule):
    system = bundled().system
    run = [Job(n, float(time), size, 1.0) for n, (time, size) in enumerate(sorted(schedule))]
    jobs = calibration_jobs(run, system, 3, 1)
    assert 100 <= len(jobs) <= 10_000
    assert jobs[-1].arrival / 3 == pytest.approx(2)
    assert max(job.size for job in jobs) / system.rates[0] / 3 <= 0.05 + 1e-9
    assert math.fsum(job.size for job in jobs) / sum(system.rates) / 3 <= 0.8 * 2 + 1e-9


def test_calibration_requests_reach_every_dispatcher():
    study = bundled(settings={"dispatcher.count": 3})
    jobs = calibration_jobs(jobs_of(study, JobSpan(0, 100)), study.system, 1, 1)
    assert {job.dispatcher for job in jobs} == {0, 1, 2}


@pytest.mark.parametrize(
    ("name", "changes", "jobs", "wanted", "calibrates", "reason"),
    [
        ("demo", {}, None, None, True, None),
        ("demo", {}, None, False, False, None),
        ("demo", {}, 100, None, False, "shorter than 5"),
        ("demo", {}, 100, True, True, None),
        ("demo", {"queue.limit": 2}, None, True, False, "queue"),
        ("background", {}, None, True, False, "background jobs"),
        ("llm", {}, None, True, False, "batching"),
    ],
)
def test_a_run_is_calibrated_or_says_why_not(name, changes, jobs, wanted, calibrates, reason):
    study = bundled(name, settings=changes)
    plan = plan_comparison(study, jobs, None, None, None, "timed", None, None, wanted)
    assert plan.calibrates == calibrates
    assert [reason in note for note in plan.notes] == ([True] if reason else [])


def test_calibrate_must_be_a_truth_value():
    with pytest.raises(InputError, match="calibrate must be True, False or None"):
        lagwise.compare(calibrate="no")


@contextmanager
def slow_relay(url, delay):
    """Passes bytes to and from a local port, each after at least `delay` seconds."""

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                await asyncio.sleep(delay + 0.001)  # a timer may fire a clock tick early
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    with asyncio.Runner() as runner:
        server = runner.run(asyncio.start_server(relay, "127.0.0.1", 0))
        loop = runner.get_loop()
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            server.close()


@pytest.mark.slow
def test_a_slow_network_is_measured_and_leaves_no_trace_in_the_run(start, running, tmp_path):
    (url,) = start("worker", "--listen", ":0").workers
    (tmp_path / "s.toml").write_text(
        f"policy = 'rr'\nservers = [{{rate = 5, url = '{running(slow_relay(url, 0.02))}'}}]\n"
        "workload = {rate = 2, size = 1}"
    )
    options = ("--jobs=20", "--warmup=0", "--sim-jobs=20", "--speedup=10", "--out=out")
    *_, paired, live = lagwise_json("compare", "s.toml", *options, "--calibrate", cwd=tmp_path)[
        "results"
    ]
    assert live["idle_overhead"] >= 2 * 0.02 * 10  # there and back, in scenario seconds
    predicted = paired["mean_response"] + live["idle_overhead"]
    assert live["calibrated_response"] == pytest.approx(predicted)
    assert live["calibrated_difference"] == pytest.approx(live["mean_response"] - predicted)
    assert live["idle_overhead"] != live["mean_overhead"]

    assert json.loads(fetch(f"{url}/_lagwise/control")[2])["completed"] == 100 + 20
    assert (live["jobs"], live["replay_decisions"], live["replay_matches"]) == (20, 20, 20)
    with (tmp_path / "out/jobs.csv").open() as file:
        assert len(list(csv.DictReader(file))) == 20
    names = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert names == ["jobs.csv", "journal-rr.jsonl", "report.html", "results.json"]
    assert "idle overhead" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_locust_is_calibrated_with_classes_and_redirects(tmp_path):
    (tmp_path / "s.toml").write_text(
        "policy = 'rr'\nservers = [{rate = 50, count = 2}]\ndispatcher.mode = 'redirect'\n"
        "[workload]\nload = 0.5\nclasses = [{path = '/a', share = 0.5}, {path = '/b', share = 0.5}]"
    )
    options = ("--jobs=20", "--warmup=0", "--sim-jobs=20", "--driver=locust", "--calibrate")
    *_, paired, live = lagwise_json("compare", "s.toml", *options, cwd=tmp_path)["results"]
    assert (live["jobs"], live["replay_decisions"]) == (20, 20)
    assert live["idle_overhead"] > 0
    predicted = paired["mean_response"] + live["idle_overhead"]
    assert live["calibrated_response"] == pytest.approx(predicted)
