"""Live runs of scenarios with batching servers."""

import json

import pytest

from lagwise.experiments.compare import plan_comparison, run_pair
from lagwise.progress import Progress
from lagwise.study import BUNDLED, open_study
from lagwise_balancer.common.errors import InputError
from tests.support.processes import FREE_PORTS, lagwise, lagwise_json, metric

pytestmark = pytest.mark.slow

SCENARIO = """
format = 1
policy = "llm"
feedback = {{ source = "{source}" }}
workload.trace = {{ path = "trace.jsonl", block_tokens = 100 }}

[[servers]]
discipline = "batching"
batching = {{ cache_tokens = 400 }}
"""
# The length of each prompt, its blocks, and what a cache of four blocks has of it.
TRACE = [
    (250, [1, 2], 0),
    (330, [1, 2, 3], 200),
    (200, [1, 2], 199),
    (310, [1, 4, 5], 100),  # evicts block 3
    (350, [1, 2, 3], 200),
    (150, [6], 0),
]


@pytest.mark.parametrize("source", ["response", "ack"])
def test_a_trace_hits_the_same_blocks_live_and_in_simulation(tmp_path, source):
    lines = (
        {"timestamp": 300 * n, "input_length": tokens, "output_length": 5, "hash_ids": blocks}
        for n, (tokens, blocks, _) in enumerate(TRACE)
    )
    (tmp_path / "trace.jsonl").write_text("\n".join(map(json.dumps, lines)))
    (tmp_path / "s.toml").write_text(SCENARIO.format(source=source))
    study = open_study(tmp_path / "s.toml", {}, None, 1)
    plan = plan_comparison(study, None, None, None, 1.0, "timed", None, None)
    pair = run_pair(study, study.policies[0], plan, tmp_path / "journal", Progress(quiet=True))

    tokens, _, cached = zip(*TRACE, strict=True)
    counts = [(each.prompt_tokens, each.cached_tokens) for each in pair.live.outcomes]
    assert counts == [*zip(tokens, cached, strict=True)]
    for row in (pair.paired[0], pair.live.row):
        assert row.cache_hit_rate == pytest.approx(sum(cached) / sum(tokens))
    assert pair.live.row.mean_first_token >= pair.paired[0].mean_first_token
    assert pair.live.row.replay_matches == len(TRACE)


def test_compare_runs_the_bundled_chats_through_four_dispatchers(tmp_path):
    lengths = ("--jobs", 40, "--warmup", 0, "--sim-jobs", 100)
    done = lagwise("compare", "llm", "--policy", "llm", *lengths, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    headers = [line.split() for line in done.stdout.splitlines() if line.startswith("policy")]
    assert headers[-2:] == [["policy", "simulation", "paired", "live"]] * 2  # and no theory
    output = json.loads((tmp_path / "out" / "results.json").read_text())
    rows = {row["source"]: row for row in output["results"]}
    assert [*rows] == ["simulation", "paired", "live"]
    live = rows["live"]
    assert (live["jobs"], live["errors"], live["replay_matches"]) == (40, 0, 40)
    assert 0 < live["mean_first_token"] < live["mean_response"]
    assert min(live["cache_hit_rate"], live["mean_between_tokens"], live["mean_overhead"]) > 0


def test_load_sends_chats_to_up_and_names_a_wrong_model(start):
    common = ("llm", "--policy", "llm", "--speedup", 10, "--set", "dispatcher.count=1")
    stack = start("up", *common, *FREE_PORTS)
    load = ("load", *common, "--target", stack.proxy, "--jobs", 10, "--warmup", 0)
    (row,) = lagwise_json(*load)["results"]
    assert (row["jobs"], row["errors"]) == (10, 0)
    assert sum(metric(url, "lagwise_worker_jobs_total") for url in stack.workers) == 10
    done = lagwise(*load, "--model", "other")
    assert (done.returncode, "status 404" in done.stderr) == (1, True)


REDIRECT = {"dispatcher.mode": "redirect", "dispatcher.peer_delay": "inf", "feedback.source": "ack"}


@pytest.mark.parametrize(
    ("settings", "work", "locust_workers", "cause"),
    [
        ({}, "cpu", None, "use --work timed"),
        ({}, "timed", 0, "Locust sends no prompts"),
        ({"servers.count": 1, "servers.url": "http://127.0.0.1:9000"}, "timed", None, "empty"),
        (REDIRECT, "timed", None, "must stream"),
    ],
)
def test_what_cannot_run_live_is_refused(settings, work, locust_workers, cause):
    study = open_study(BUNDLED["llm"], settings, "rnd", 1)
    with pytest.raises(InputError, match=cause):
        plan_comparison(study, None, None, None, None, work, locust_workers, None)


def test_only_a_load_with_the_same_seed_finds_an_earlier_one_cached(start):
    worker = start("worker", "--discipline=batching", "--listen=127.0.0.1:0", "--speedup=100")
    load = ("load", "llm", "--target", worker.workers[0], "--speedup=100", "--jobs=1", "--warmup=0")
    load += ("--set", "workload.chats.system_prompts=1")
    rows = [lagwise_json(*load, "--seed", seed)["results"][0] for seed in (1, 2, 1)]
    assert [row["cache_hit_rate"] > 0 for row in rows] == [False, False, True]
