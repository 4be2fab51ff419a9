"""Batching servers in the simulator, and what their dispatchers learn."""

from pathlib import Path

import pytest

import lagwise
from lagwise.arguments import study_of
from lagwise.experiments.simulation import start
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.policies.registry import BUILT_IN
from lagwise_balancer.simulator.statistics import Statistics
from tests.support.chats import constant, request, traced

PEERS = {"count": 4, "peer_delay": "50ms"}
SHORT = {"workload.chats.answer_tokens": constant(3), "workload.chats.think_time": 1}


def started(scenario, policy="llm", settings=None):
    study = study_of(scenario, policy, 1, settings)
    return start(study, study.policies[0], Statistics(study.system, 0, 1000))


def served(scenario, policy="llm"):
    """Each job with its server, in the order of their arrival."""
    simulation, jobs = started(scenario, policy), []
    simulation.stats.on_job = lambda job, server, *_: jobs.append((job, server))
    simulation.run(Path(scenario["workload"]["trace"]["path"]).read_text().count("\n"))
    simulation.drain()
    return sorted(jobs, key=lambda each: each[0].index)


def one_server(rate, **chats):
    return {
        "servers": [{"discipline": "batching"}],
        "workload": {"rate": rate, "chats": {"system_tokens": 0, "think_time": 1, **chats}},
    }


@pytest.mark.slow
def test_prompts_of_one_chunk_make_an_md1_queue():
    chats = {"turns": constant(1), "message_tokens": constant(2048), "answer_tokens": constant(1)}
    (row,) = lagwise.simulate(one_server(2, **chats), policy="rr", jobs=6000)
    service, load = 0.256, 0.512
    expected = service + load * service / (2 * (1 - load))  # Pollaczek and Khinchine
    assert abs(row["mean_first_token"] - expected) < 2 * row["mean_first_token_ci95"] < 0.06
    assert row["utilisation"] == [pytest.approx(load, rel=4 / 6000**0.5)]
    assert (row["cache_hit_rate"], row["mean_between_tokens"]) == (0, None)


@pytest.mark.slow
def test_one_server_has_cached_every_earlier_prompt_of_a_chat():
    chats = {"turns": constant(3), "message_tokens": constant(254), "answer_tokens": constant(2)}
    (row,) = lagwise.simulate(one_server(2, **chats), policy="rr", jobs=900)
    # The prompts have 254, 510 and 766 tokens, which hold 1, 3 and 5 whole blocks.
    assert row["cache_hit_rate"] == pytest.approx((0 + 128 + 384) / 1530, abs=0.005)


def test_the_figures_of_two_requests(tmp_path):
    requests = [request(0, 4096, range(8), 11), request(5000, 6144, range(12), 31)]
    (row,) = lagwise.simulate(traced(tmp_path, requests), policy="llm")
    assert row["mean_first_token"] == pytest.approx((0.512 + 0.256) / 2)
    assert row["p99_first_token"] == pytest.approx(0.512, rel=0.01)
    assert row["mean_between_tokens"] == pytest.approx(0.00635)
    assert row["mean_response"] == pytest.approx(0.384 + 20 * 0.00635)
    assert row["cache_hit_rate"] == pytest.approx(4096 / 10240)
    assert row["mean_first_token_ci95"] is row["cache_hit_rate_ci95"] is row["mean_wait"] is None


@pytest.mark.parametrize(
    ("policy", "delay", "follows"),
    [("llm", "50ms", True), ("llm", "2s", False), ("llm", "inf", False)]
    + [(rival, "50ms", False) for rival in ("llm-affinity", "llm-product")],
)
def test_a_chat_follows_its_cache_to_another_dispatcher_once_that_has_heard(
    tmp_path, policy, delay, follows
):
    requests = [
        request(10_000 * chat + 1000 * turn, 2049, range(4 * chat, 4 * chat + 4))
        for chat in range(30)
        for turn in (0, 1)
    ]
    jobs = served(traced(tmp_path, requests, 8, dispatcher=PEERS | {"peer_delay": delay}), policy)
    hits = {True: [], False: []}
    for (first, _), (second, _) in zip(jobs[::2], jobs[1::2], strict=True):
        hits[first.dispatcher == second.dispatcher].append(second.cached_tokens == 2048)
    assert set(hits[True]) == {True}
    assert all(hits[False]) if follows else sum(hits[False]) < len(hits[False]) / 2


def test_peers_hear_of_queued_tokens_and_of_their_end_after_the_delay(tmp_path):
    # It is sent within 8 ms, and its prefill takes 1 s. The other requests only move the clock.
    requests = [request(0, 8000), *(request(at, 1) for at in (40, 70, 1040, 1100))]
    simulation, heard = started(traced(tmp_path, requests, 1, dispatcher=PEERS)), []
    for _ in requests:
        simulation.run(1)
        queues = [picker.prompt_estimates[0].prefills for picker in simulation.pickers]
        heard.append(sum(queue.peer_tokens >= 8000 for queue in queues))
    assert heard == [0, 0, 3, 3, 0]


@pytest.mark.parametrize(
    ("policy", "dispatcher", "least", "most"),
    [("llm", PEERS, 0.008, 0.016), ("llm", {"count": 4}, 0, 0), ("llm-product", PEERS, 0, 0)],
)
def test_only_a_dispatcher_that_hears_peers_staggers(tmp_path, policy, dispatcher, least, most):
    requests = [request(0, 16_000, range(31)), request(60_000, 1)]
    scenario = traced(tmp_path, requests, 2, dispatcher=dispatcher)
    job, _ = served(scenario, policy)[0]
    assert least <= job.admitted_at <= most  # up to 1% of 16,000 tokens at 10,000 a second
    (row,) = lagwise.simulate(scenario, policy=policy, jobs=1)
    assert row["mean_first_token"] == pytest.approx(job.admitted_at + 2)


@pytest.mark.parametrize(("policy", "is_told"), [("llm", True), ("llm-product", False)])
def test_polls_tell_the_size_of_a_cache(policy, is_told):
    simulation = started("llm", policy, {**SHORT, "servers.batching.cache_tokens": 12_800})
    simulation.run(100)
    sizes = [each.picture.cache.size() for each in simulation.pickers[0].prompt_estimates]
    assert (max(sizes) <= 100) == is_told


@pytest.mark.parametrize(("policy", "knowing"), [("llm", 4), ("llm-product", 1)])
def test_without_peers_only_polls_tell_of_the_others_requests(tmp_path, policy, knowing):
    requests = [request(0, 8, output=1000), request(1001, 8)]  # the first lasts 6 s
    simulation = started(traced(tmp_path, requests, dispatcher={"count": 4}), policy)
    simulation.run(2)
    believed = [picker.estimates[0].queue_length(1.001) for picker in simulation.pickers]
    assert sum(believed) == knowing + 1  # only its own dispatcher knows of the second


@pytest.mark.slow
@pytest.mark.parametrize("source", ["response", "ack", "probe", "poll", "orca"])
def test_every_request_is_settled_in_the_end(source):
    simulation = started("llm", settings={**SHORT, "feedback.source": source})
    simulation.run(60)
    simulation.drain()
    assert sum(batch.jobs for batch in simulation.stats.batches) == 60
    for estimate in (each for picker in simulation.pickers for each in picker.prompt_estimates):
        assert not estimate.in_flight
        assert estimate.prefills.tokens_ahead(1e6) == 0


@pytest.mark.slow
def test_every_policy_runs_on_batching_servers():
    rows = lagwise.simulate("llm", policy=list(BUILT_IN), jobs=100, settings=SHORT)
    assert [row["jobs"] for row in rows if row["mean_first_token"]] == [100] * len(BUILT_IN)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "unstable"), [(3, False), (6, True)])
def test_prefills_that_pile_up_are_unstable(rate, unstable):
    chats = {"turns": constant(1), "message_tokens": constant(2048), "answer_tokens": constant(2)}
    (row,) = lagwise.simulate(one_server(rate, **chats), policy="rr", jobs=5000)
    assert row["unstable"] == unstable  # the server can prefill 3.9 of them a second


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queue.limit": 4}, "queue: batching servers cannot"),
        ({"workload.timeout": 5}, "workload.timeout: batching servers cannot"),
        ({"dispatcher.network_delay": 0.1}, "network_delay: batching servers cannot"),
        ({"servers.capacity": 4}, "a batching server has no capacity"),
        ({"servers.discipline": "ps"}, "batching is for discipline"),
        ({"workload.size": constant(2)}, "batching servers get only the prompts"),
    ],
)
def test_what_is_not_modelled_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        lagwise.simulate("llm", policy="rr", jobs=10, settings=settings)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["llm", "llm-product", "llm-affinity"])
@pytest.mark.parametrize(
    "settings",
    [
        {"feedback.source": "ack"},
        {"feedback.source": "response"},
        {"feedback.source": "response", "servers.capacity": 2},
    ],
)
def test_jobs_without_prompts_count_only_until_they_end(policy, settings):
    scenario = {"servers": [{"rate": 1, "count": 3}], "workload": {"load": 0.8}}
    (row,) = lagwise.simulate(scenario, policy=policy, jobs=500, settings=settings)
    assert row["estimate_bias"] == row["estimate_spread"] == 0


@pytest.mark.parametrize("mode", ["redirect", "async"])
def test_prompts_are_read_only_where_responses_pass(mode):
    with pytest.raises(InputError, match="must see each response end"):
        started("demo", "llm-product", {"dispatcher.mode": mode})
