"""The policies that read prompts, and their estimate, against cases worked by hand."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise_balancer.estimators.cache_picture import MAX_POOL_BLOCKS
from lagwise_balancer.model import prompts
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prefix_cache import PrefixCache
from lagwise_balancer.model.prompts import Prompt
from lagwise_balancer.model.report import polled
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import build_picker
from tests.support.studies import study

BLOCK = 100
BASE = replace(study("rr", feedback__source="response").system, relays_responses=True)


def picker_for(policy="llm", servers=4, peers=False):
    system = BASE.with_servers([], [BASE.server(0)] * servers, [*map(str, range(servers))])
    return build_picker(PolicyChoice(policy), replace(system, has_peers=peers), 1)


def job(*parts, streams=True):
    """Each part is (text, blocks), where a text is a number. Equal parts share their blocks."""
    blocks = [text * 1000 + place for text, count in parts for place in range(count)]
    return LlmJob(0, 0.0, Prompt(BLOCK * len(blocks), blocks, BLOCK, streams), 1)


def send(picker, request, server, now=0.0):
    picker.note(now, request)
    return picker.send(server, now)


def prefill(picker, request, server):
    ticket = send(picker, request, server)
    picker.on_prompt_report(prompts.first_token(server, ticket), 0.0)
    return ticket


def serve(picker, request, server, cached=-1):
    ticket = prefill(picker, request, server)
    picker.on_prompt_report(prompts.ended(server, ticket, request.input.tokens, cached), 0.0)


def view_at(picker, now, request=None):
    picker.note(now, request or job((999, 1)))
    return picker.view


@given(st.integers(0, 12), st.lists(st.lists(st.integers(0, 2), max_size=6), max_size=30))
def test_the_cache_is_a_plain_lru_list(capacity, texts):
    cache, recent_first = PrefixCache(capacity), []
    for text in texts:
        blocks = [int("9" + "".join(map(str, text[: end + 1]))) for end in range(len(text))]
        hits = next((n for n, block in enumerate(blocks) if block not in recent_first), len(text))
        assert cache.match(blocks) == hits
        cache.add(blocks)
        recent_first = [*blocks, *(old for old in recent_first if old not in blocks)][:capacity]
        assert cache.size() == len(recent_first)


@pytest.mark.parametrize("policy", ["llm", "llm-affinity", "llm-product"])
def test_a_later_turn_returns_to_its_server(policy):
    picker = picker_for(policy)
    for server in range(4):
        serve(picker, job((1, 5), (10 + server, 20)), server)
    later = [job((1, 5), (10 + server, 22)) for server in (2, 0, 3, 1)]
    assert [picker.choose(0.0, each) for each in later] == [2, 0, 3, 1]


@pytest.mark.parametrize(("queued", "expected"), [(29, 0), (31, 1)])
def test_a_long_queue_outweighs_the_cache(queued, expected):
    # With one request at each: 100 × queued + 3 × 100 against 3 × 1,100.
    picker = picker_for(servers=2)
    serve(picker, job((1, 10)), 0)
    send(picker, job((2, queued)), 0)
    prefill(picker, job((3, 1)), 1)
    assert picker.choose(0.0, job((1, 11))) == expected


@pytest.mark.parametrize(("policy", "counts"), [("llm", [10] * 4), ("llm-product", [0, 0, 0, 40])])
def test_only_llm_spreads_a_popular_prefix(policy, counts):
    picker = picker_for(policy)
    for user in range(40):
        request = job((1, 80), (2 + user, 1))
        prefill(picker, request, picker.choose(0.0, request))
    assert sorted(picker.view.queue_length(server) for server in range(4)) == counts


def test_a_prefix_spreads_over_the_few_servers_that_have_its_model():
    """It has an eighth of the requests, and its model has two of the sixteen servers."""
    picker = picker_for(servers=16)
    for user in range(160):
        ours = user % 8 == 0
        picker.restrict((0, 1) if ours else tuple(range(2, 16)))
        request = job((1, 80), (2 + user, 1)) if ours else job((2 + user, 1))
        prefill(picker, request, picker.choose(0.0, request))
    assert [picker.view.queue_length(server) for server in (0, 1)] == [10, 10]


def test_a_rare_prefix_stays_on_one_server():
    picker, homes = picker_for(), {}
    for turn in range(400):
        request = job((turn % 20, 20), (100 + turn, 1))
        server = picker.choose(0.0, request)
        serve(picker, request, server)
        assert homes.setdefault(turn % 20, server) == server


@pytest.mark.parametrize(("requests", "stays"), [(5, True), (6, False)])
def test_affinity_gives_way_four_above_the_mean(requests, stays):
    picker = picker_for("llm-affinity")
    for _ in range(requests):
        prefill(picker, job((1, 10)), 2)
    assert (picker.choose(0.0, job((1, 11))) == 2) is stays


@pytest.mark.parametrize("policy", ["llm", "llm-affinity", "llm-product"])
def test_a_request_without_a_prompt_goes_to_the_fewest_requests(policy):
    picker = picker_for(policy, servers=2)
    send(picker, job((1, 500)), 0)
    for _ in range(2):
        send(picker, RequestFacts(1.0, 1.0), 1)
    assert picker.choose(0.0, RequestFacts(1.0, 1.0)) == 0


@pytest.mark.parametrize(
    ("policy", "seen"), [("llm", (3, 700, 100)), ("llm-product", (0, 0, 1100))]
)
def test_only_llm_hears_its_peers(policy, seen):
    picker = picker_for(policy, peers=True)
    picker.on_peers(1, 3, 0.0, 0.0)
    picker.on_prompt_report(prompts.peer_queue(1, 700), 0.0)
    picker.on_prompt_report(prompts.peer_prompt(1, job((1, 10)).input.blocks), 0.0)
    view = view_at(picker, 0.0, job((1, 11)))
    assert (view.queue_length(1), view.queued_tokens(1), view.uncached_tokens(1)) == seen
    assert picker.queued_tokens(1, 0.0) == 0  # what peers said is not passed back to them


def test_polled_requests_are_averaged_until_the_polls_stop():
    picker, believed = picker_for(), []
    for second, requests in enumerate([9, 3, 0, None, None, None, None, 2]):
        if requests is not None:
            picker.on_report(polled(0, requests, 0, 0), float(second))
        believed.append(view_at(picker, float(second)).queue_length(0))
    assert believed == [9, 6, 4, 4, 4, 4, 0, 2]


def test_a_poll_adds_only_the_requests_that_nobody_has_told_of():
    picker = picker_for(peers=True)
    send(picker, job((1, 1)), 0)
    picker.on_peers(0, 2, 0.0, 0.0)
    picker.on_report(polled(0, 7, 1, 1), 0.0)
    assert view_at(picker, 0.0).queue_length(0) == 7


def test_the_queue_drains_at_the_rate_that_first_tokens_have_shown():
    picker = picker_for()
    for second in range(0, 100, 2):
        ticket = send(picker, job((second, 10)), 0, second)
        picker.on_prompt_report(prompts.first_token(0, ticket), second + 2.0)
    send(picker, job((500, 40)), 1, 100.0)
    assert view_at(picker, 103.0).queued_tokens(1) == pytest.approx(4000 - 3 * 500, rel=0.01)
    assert view_at(picker, 200.0).queued_tokens(1) > 0  # its first token has still not come


def test_a_prefill_that_no_stream_shows_is_taken_to_end_in_time():
    picker = picker_for()
    send(picker, job((1, 200), streams=False), 0)  # 2 s at the default rate
    assert (picker.queued_tokens(0, 1.9), picker.queued_tokens(0, 2.1)) == (20_000, 0)
    assert view_at(picker, 2.1).queue_length(0) == 1


@pytest.mark.parametrize("true_blocks", [500, 2000])
def test_usage_teaches_the_size_of_the_cache(true_blocks):
    picker, truth, draw = picker_for(servers=1), PrefixCache(true_blocks), picker_for().view.random
    for _ in range(1500):
        request = job((int(draw() * true_blocks / 4), 10))
        cached = BLOCK * truth.match(request.input.blocks)
        truth.add(request.input.blocks)
        serve(picker, request, 0, cached)
    assert picker.prompt_estimates[0].picture.cache.capacity == pytest.approx(true_blocks, rel=0.3)


def test_the_pictures_are_bounded_whatever_the_servers_state():
    picker = picker_for(servers=64)
    for server in range(64):
        picker.on_prompt_report(prompts.cache_size(server, 10**15), 0.0)
    assert sum(each.picture.cache.capacity for each in picker.prompt_estimates) == MAX_POOL_BLOCKS


def test_only_replicas_with_peers_stagger_and_by_a_hundredth_of_the_prefill():
    assert not picker_for().staggers
    picker = picker_for(peers=True)
    waits = [picker.stagger(job((text, 100))) for text in range(8)]  # 1 s at the default rate
    assert picker.staggers
    assert len(set(waits)) == 8
    assert all(0.005 <= wait <= 0.01 for wait in waits)
    assert 0.05 <= picker.stagger(job((1, 50_000))) <= 0.1
    serve(picker, job((1, 100)), 3)
    assert picker.stagger(job((1, 101))) == picker.stagger(RequestFacts(1.0, 1.0)) == 0


def test_a_reload_keeps_the_pictures_and_the_requests():
    earlier, later = picker_for(), picker_for(servers=2)
    ticket = send(earlier, job((1, 10)), 3)
    later.inherit(earlier, [None, 3], 0.0)
    view = view_at(later, 0.0, job((1, 11)))
    assert (view.queue_length(1), view.queued_tokens(1), view.uncached_tokens(1)) == (1, 1000, 100)
    later.on_prompt_report(prompts.failed(1, ticket), 0.0)
    assert (view.queue_length(1), view.queued_tokens(1)) == (0, 0)


def test_other_policies_cannot_read_prompts():
    with pytest.raises(PermissionError, match="prompts are not read"):
        view_at(picker_for("auto"), 0.0).uncached_tokens(0)
