"""A pool that routes by prompt polls its servers unasked."""

import time

import pytest

from lagwise_balancer.dispatcher.feedback import llm_polls
from lagwise_balancer.dispatcher.journal.replay import replay
from tests.support.gauged_servers import GaugedServer, chat, words
from tests.support.processes import wait_until


def vllm(requests):
    return (
        f"vllm:num_requests_running {requests}\nvllm:num_requests_waiting 0\n"
        'vllm:cache_config_info{block_size="16",num_gpu_blocks="4000"} 1\n'
    )


@pytest.fixture(autouse=True)
def _often(monkeypatch):
    monkeypatch.setattr(llm_polls, "INTERVAL", 0.02)


def comes_to(proxy, *lengths):
    wait_until(lambda: proxy.backends("estimated_queue_length") == [*lengths])


@pytest.mark.slow
@pytest.mark.parametrize("later", [None, "vllm:num_requests_running{ 1"])
def test_others_requests_count_until_the_polls_fail(
    running, serve, tmp_path, caplog, later, monkeypatch
):
    monkeypatch.setattr(llm_polls, "MAX_INTERVAL", 0.1)  # or a slow run backs off for 20 s
    busy, idle = running(GaugedServer(vllm(9))), running(GaugedServer())
    proxy = serve(busy, idle, policy="llm", journal=tmp_path / "j")
    comes_to(proxy, 9, 0)
    assert proxy.metric("llm_picture_capacity_tokens", backend=busy.url) == 16 * 4000
    assert {proxy.ask(chat(words(n, 2))).get("served-by") for n in range(4)} == {idle.name}
    assert proxy.backends("feedback_up") == [True, False]
    busy.page = later
    comes_to(proxy, 0, 0)
    assert proxy.backends("feedback_up") == [False, False]
    busy.page = vllm(2)
    comes_to(proxy, 2, 0)
    proxy.stop()
    assert (replay(tmp_path / "j").matches, caplog.text) == (4, "")


def test_requests_of_ours_and_of_peers_are_not_counted_twice(running, serve):
    server = running(GaugedServer(vllm(0)))
    peer = serve(server, policy="llm")
    ours = serve(server, policy="llm", dispatcher__peers=[peer.admin])
    server.prefills.clear()
    for each in (ours, peer, peer):
        each.connect().send(chat("Hello"))
    comes_to(ours, 3)
    server.page = vllm(4)
    wait_until(lambda: ours.backends("reported_queue_length") == [4])
    assert 3 < ours.backends("estimated_queue_length")[0] <= 4  # the fourth is in a mean
    server.prefills.set()


@pytest.mark.slow
def test_a_server_without_gauges_is_asked_ever_more_rarely(running, serve):
    bare, gauged, unasked = (running(GaugedServer(page)) for page in (None, vllm(0), vllm(0)))
    serve(unasked, policy="auto")
    began = time.monotonic()
    serve(bare, gauged, policy="llm")
    wait_until(lambda: gauged.polls() >= 25)
    # The waits of 4, 16, 64 ... intervals before poll n add up to over 4^(n - 1) intervals.
    assert 4 ** (bare.polls() - 1) <= (time.monotonic() - began) / llm_polls.INTERVAL
    assert (bare.polls() > 0, unasked.polls()) == (True, 0)


def test_a_switch_of_policy_ends_the_polls_and_their_count(running, serve):
    proxy = serve(running(GaugedServer(vllm(5))), policy="llm")
    for policy, count in (("llm", 5), ("own-count", 0), ("llm", 5)):
        proxy.api("PUT", "/policy", {"name": policy})
        comes_to(proxy, count)
        assert proxy.backends("feedback_up") == [bool(count)]
