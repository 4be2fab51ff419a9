"""Logs are made by the simulator, so that the true servers and sizes are known."""

import tomllib
from datetime import UTC, datetime

import numpy as np
import pytest

from lagwise.advice.inputs import LogOptions, read_input
from lagwise.experiments.simulation import run_policy
from lagwise.progress import Progress
from lagwise.study import JobSpan
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.scenario.reader import check
from lagwise_loadgen.logs.formats import NGINX_FORMAT
from tests.support.processes import lagwise, lagwise_json, refusal
from tests.support.studies import study

START = 1_700_000_000


def write_log(path, count=6000, coarse=False, **settings):
    """Returns the true sizes."""
    prepared = study("own-count", **settings)
    _, stats = run_policy(
        prepared, prepared.policies[0], JobSpan(0, count), "paired", Progress(quiet=True)
    )
    stream, lines = prepared.workload.stream(1), []
    jobs = [stream.next() for _ in range(count)]
    for index, (server, seconds) in stats.by_job.items():
        end = START + jobs[index].arrival + seconds
        when = (
            f"[{datetime.fromtimestamp(end, UTC):%d/%b/%Y:%H:%M:%S %z}]" if coarse else f"{end:.3f}"
        )
        lines.append(f"{when} 10.0.0.{server}:80 {seconds:.3f} 200\n")
    path.write_text("".join(lines))
    return np.array([job.size for job in jobs])


@pytest.mark.parametrize(("discipline", "slots"), [("fcfs", 1), ("ps", 1), ("fcfs", 4), ("ps", 3)])
def test_the_servers_and_the_work_are_recovered_from_durations(tmp_path, discipline, slots):
    servers = {"servers__discipline": discipline, "servers__slots": slots}
    sizes = write_log(tmp_path / "log", rates=(6, 2, 2), workload__load=0.8, **servers)
    case = read_input([tmp_path / "log"], LogOptions(), tmp_path)
    found = case.document["servers"]
    assert {(each["discipline"], each["slots"]) for each in found} == {(discipline, slots)}
    assert [each["rate"] for each in found] == pytest.approx([3, 1, 1], rel=0.12)
    assert np.median(abs(case.jobs.sizes / (sizes / 2) - 1)) < 0.1


def test_fast_servers_get_no_more_room_than_was_seen_when_queueing_is_unclear(tmp_path):
    servers = {"servers__discipline": "ps", "servers__slots": 4}
    write_log(tmp_path / "log", 4000, rates=(20, 20, 10, 10), workload__load=0.7, **servers)
    case = read_input([tmp_path / "log"], LogOptions(), tmp_path)
    assert (case.read.load, case.document["servers"][0]["slots"]) == (None, 4)


def test_replicas_on_unequal_servers_are_told_to_run_auto(tmp_path):
    write_log(tmp_path / "log", rates=(40, 10, 10, 10), dispatcher__count=4)
    advice = lagwise_json("advise", tmp_path / "log", "--dispatchers", 4)
    assert advice["winner"] == "auto"
    config = check(tomllib.loads(advice["config"]), {}, "config")
    assert (config.policy.name, config.pool[1].url) == (["auto"], "http://10.0.0.1:80")
    assert any("queueing" in each for each in advice["assumptions"])
    logged = np.loadtxt(tmp_path / "log", usecols=2).mean()
    (baseline,) = [each for each in advice["results"] if each["policy"] == "own-count"]
    assert baseline["mean_response"] == pytest.approx(logged, rel=0.15)


def test_replicas_on_equal_servers_are_told_to_become_peers(tmp_path):
    file = tmp_path / "s.toml"
    file.write_text(
        'servers = [{ rate = 10, count = 8 }]\nworkload.load = 0.85\nfeedback.source = "response"\n'
        'dispatcher = { count = 4, peer_delay = "2ms" }'
    )
    advice = lagwise_json("advise", file, "--jobs", 20_000)
    best = advice["results"][0]
    assert (best["policy"], best["peers"], best["needs"]) == ("auto", True, None)
    for key in ("results", "queue_results"):
        assert sum(each["peers"] for each in advice[key]) == 1
    assert advice["verdict"].startswith("Run auto with --peer")
    assert tomllib.loads(advice["config"])["dispatcher"] == {"count": 4}


@pytest.mark.slow
@pytest.mark.parametrize("coarse", [False, True])
def test_one_balancer_on_equal_roomy_servers_is_told_to_keep_least_connections(tmp_path, coarse):
    write_log(tmp_path / "log", coarse=coarse, rates=(10, 10, 10))
    text = lagwise("advise", tmp_path / "log", "--slots=8").stdout
    assert "Nothing that you can run today beats least connections" in text
    assert 'name = "own-count"' in text
    assert ("logged to the second" in text) == coarse


def test_fast_errors_do_not_make_a_server_look_fast(tmp_path):
    write_log(tmp_path / "log", rates=(10, 10))
    with (tmp_path / "log").open("a") as log:
        log.writelines(f"{START + n / 10:.3f} 10.0.0.0:80 0.001 429\n" for n in range(3000))
    case = read_input([tmp_path / "log"], LogOptions(), tmp_path)
    assert [each["rate"] for each in case.document["servers"]] == [1, 1]
    assert "3,000 failed" in str(case.read.lines)


@pytest.mark.slow
def test_a_model_that_misses_the_logged_mean_is_flagged(tmp_path):
    write_log(tmp_path / "log", rates=(10,) * 4, dispatcher__count=16, workload__load=0.85)
    assert "the recorded mean is" in str(lagwise_json("advise", tmp_path / "log")["warnings"])
    advice = lagwise_json("advise", tmp_path / "log", "--set", "dispatcher.count=16")
    assert "the recorded mean is" not in str(advice["warnings"])
    assert "16 balancers" in str(advice["assumptions"])


@pytest.mark.slow
def test_one_replicas_traffic_is_not_mistaken_for_all_traffic(tmp_path):
    settings = ["--set=dispatcher.count=2", "--set=feedback={source='response'}"]
    lagwise_json(
        "compare", "--policy=auto", "--jobs=40", "--sim-jobs=100", *settings, "--out", tmp_path
    )
    assert "only one of 2" in refusal("advise", tmp_path / "journal-auto.jsonl")


@pytest.mark.slow
def test_a_scenario_and_a_journal(tmp_path):
    advice = lagwise_json("advise", "replicas", "--jobs", 20_000)
    assert (advice["winner"], tomllib.loads(advice["config"])["dispatcher"]) == (
        "auto",
        {"count": 4},
    )
    assert "jsq" not in [each["policy"] for each in advice["results"]]
    lagwise_json(
        "compare", "--policy", "jsq-0", "--jobs", 300, "--sim-jobs", 100, "--out", tmp_path
    )
    advice = lagwise_json("advise", tmp_path / "journal-jsq-0.jsonl")
    assert [each["slots"] for each in tomllib.loads(advice["config"])["servers"]] == [1] * 4


COMBINED = '1.2.3.4 - - [14/Nov/2023:23:13:20 +0100] "GET /?rt=9.000 HTTP/1.1" 200 612 "-" "a b" '


def test_a_log_without_timings_is_refused_with_the_format_to_use(tmp_path):
    (tmp_path / "log").write_text(COMBINED)
    assert NGINX_FORMAT in refusal("advise", tmp_path / "log")
    write_log(tmp_path / "log", count=50)
    with pytest.raises(InputError, match="needs 200"):
        read_input([tmp_path / "log"], LogOptions(), tmp_path)
