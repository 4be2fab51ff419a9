"""Replicas that tell each other of their prompts, over real sockets."""

import itertools
import json
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise_balancer.dispatcher.feedback.peers import publisher
from lagwise_balancer.dispatcher.feedback.peers.pacing import UrgentPacer
from lagwise_balancer.dispatcher.feedback.peers.prompt_inbox import PeerPrompts, PromptInbox
from lagwise_balancer.dispatcher.feedback.peers.prompt_key import PromptKey
from lagwise_balancer.dispatcher.feedback.peers.prompt_outbox import PromptOutbox
from lagwise_balancer.dispatcher.journal.replay import replay
from lagwise_balancer.protocol.peer_prompts import PromptNews, decode_blocks, encode_blocks
from lagwise_balancer.protocol.peers import SILENCE_TIMEOUT
from tests.support.gauged_servers import GaugedServer, chat, words
from tests.support.peers import changes, snapshot
from tests.support.processes import wait_until
from tests.support.wire import request

BLOCK = "0123456789abcdef"
BLOCK_TOKENS = 128
PATIENCE_WITH_PEERS = "lagwise_balancer.dispatcher.feedback.peers.link.SILENCE_TIMEOUT"


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    """Scripted peers send no heartbeats and listeners no pings, however long a test takes."""
    monkeypatch.setattr(PATIENCE_WITH_PEERS, 600.0)
    monkeypatch.setattr(publisher, "LISTENER_TIMEOUT", 600.0)


@pytest.fixture
def servers(running):
    return lambda count: [running(GaugedServer()) for _ in range(count)]


@pytest.fixture
def replica(serve):
    def start(backends, *peers, **options):
        urls = [getattr(each, "admin", None) or each.url for each in peers]
        return serve(*backends, policy="llm", dispatcher__peers=urls, **options)

    return start


def comes_to(proxy, key, *values):
    def now():
        return [each[key] for each in proxy.api("GET", "/status")[1]["llm"]]

    wait_until(lambda: now() == [*values])


def knows_of(proxy, blocks):
    wait_until(lambda: proxy.metric("llm_picture_tokens") == blocks * BLOCK_TOKENS)


def next_prompts(link):
    while "prompts" not in (news := link.message().get("llm", {})):
        pass
    return news


@pytest.mark.parametrize("token", [None, pytest.param("secret", marks=pytest.mark.slow)])
def test_the_next_turn_at_another_replica_goes_to_the_same_server(
    servers, replica, tmp_path, token
):
    backends = servers(3)
    first = replica(backends, token=token)

    def begin(chats):
        return [first.ask(chat(words(n, 8))).get("served-by") for n in chats]

    homes = begin(range(6))  # before the other has started
    second = replica(backends[::-1], first, token=token, journal=tmp_path / "j")
    knows_of(second, 6 * 8)
    homes += begin(range(6, 12))
    knows_of(second, 12 * 8)
    assert len(set(homes)) > 1
    assert [second.ask(chat(words(n, 8), "And?")).get("served-by") for n in range(12)] == homes
    second.stop()
    assert replay(tmp_path / "j").matches == 12


def test_a_response_is_continued_at_its_server_by_another_replica(servers, replica, listener):
    first = replica(backends := servers(4))
    link, homes = listener(first), {}

    def respond(proxy, text, **more):
        body = json.dumps({"model": "m", "input": text, **more}).encode()
        return proxy.ask(request("POST /v1/responses", body=body))

    for _ in range(8):
        answer = respond(first, "Hello")
        homes[json.loads(answer.body)["id"]] = answer.get("served-by")
    while "responses" not in (news := link.message().get("llm", {})):
        pass
    assert "resp_" not in str(news)
    respond(first, words(1, 1))
    knows_of(second := replica(backends, first), 1)  # and so of all that came before
    for name, home in homes.items():
        assert respond(second, "And?", previous_response_id=name).get("served-by") == home


def test_a_peers_tokens_are_queued_until_their_first_token(servers, replica):
    (server,) = servers(1)
    peer = replica([server])
    ours = replica([server], peer)
    server.prefills.clear()
    peer.connect().send(chat(words(1, 8)))
    tokens = wait_until(lambda: ours.metric("llm_known_queued_tokens"))
    assert tokens == pytest.approx(8 * BLOCK_TOKENS, abs=8)  # with the name of the role
    assert ours.metric("llm_own_queued_tokens") == 0
    server.prefills.set()
    comes_to(ours, "known_queued_tokens", 0)


@pytest.mark.parametrize(
    "end", ["closed", "no such pool", "not stated", pytest.param("silent", marks=pytest.mark.slow)]
)
def test_queued_tokens_that_are_not_renewed_expire(servers, replica, scripted, monkeypatch, end):
    a, b = servers(2)
    ours, link = replica([a, b], scripted), scripted.accept()
    link.send(snapshot(1, {}, llm={"key_id": "k", "queued": {a.name: 90_000, "other:1": 5}}))
    comes_to(ours, "known_queued_tokens", 90_000, 0)
    assert {ours.ask(chat(words(n, 1))).get("served-by") for n in range(4)} == {b.name}
    if end == "closed":
        scripted.close()
    elif end == "silent":
        monkeypatch.setattr(PATIENCE_WITH_PEERS, SILENCE_TIMEOUT)
    else:
        link.send(snapshot(2, {}, llm={"key_id": "k"} if end == "not stated" else None))
    comes_to(ours, "known_queued_tokens", 0, 0)
    assert ours.metric("peer_up") == (end in ("no such pool", "not stated"))


def test_queued_tokens_are_known_after_a_change_of_pool_or_policy(servers, replica, scripted):
    a, b = servers(2)
    ours = replica([a], scripted)
    scripted.accept().send(snapshot(1, {}, llm={"key_id": "k", "queued": {a.name: 7, b.name: 9}}))
    comes_to(ours, "known_queued_tokens", 7)
    ours.api("POST", "/backends", {"url": b.url})
    comes_to(ours, "known_queued_tokens", 7, 9)
    ours.api("PUT", "/policy", {"name": "auto"})
    assert "llm" not in ours.api("GET", "/status")[1]
    ours.api("PUT", "/policy", {"name": "llm"})
    comes_to(ours, "known_queued_tokens", 7, 9)


def test_replicas_of_different_policies_count_each_others_requests(servers, serve, replica):
    (server,) = servers(1)
    server.prefills.clear()
    plain = serve(server, policy="auto")
    ours = replica([server], plain)
    listening = serve(server, policy="auto", dispatcher__peers=[ours.admin])
    for each in (plain, ours):
        each.connect().send(chat(words(1, 2)))
    wait_until(lambda: ours.backends("estimated_queue_length") == [2])
    wait_until(lambda: listening.metric("peer_jobs") == 1)
    assert [each.metric("peer_bad_messages_total") for each in (ours, listening)] == [0, 0]
    server.prefills.set()


def test_bad_news_is_dropped_whole_and_not_quoted(servers, replica, scripted, listener, caplog):
    (server,) = servers(1)
    ours, link = replica([server], scripted), scripted.accept()
    name, key_id = server.name, listener(ours).message()["llm"]["key_id"]
    good = {"key_id": key_id, "queued": {name: 5}, "prompts": [[name, BLOCK]]}
    hashes = [
        "",
        BLOCK[1:],
        BLOCK + "\n",
        BLOCK.upper(),
        "4" + BLOCK[1:],
        "g" * 16,
        7,
        BLOCK * 8193,
    ]
    faults = [
        {"key": {"secret": "c0ffee" * 11, "made_at": 0}},
        *({"key": {"secret": "c" * 64, "made_at": at}} for at in (-1, float("nan"), None)),
        *({"key_id": each} for each in (None, 7, "k" * 65)),
        *({"queued": {name: each}} for each in (-1, 0.5, "5", True, 10**11, None)),
        {"queued": dict.fromkeys(map(str, range(1025)), 1)},
        *({"prompts": [[name, each]]} for each in hashes),
        *({"prompts": each} for each in (None, [[name]], [name], [[name, BLOCK]] * 257)),
        *({"responses": each} for each in ([[name, "resp_1"]], [[name, BLOCK]] * 257)),
    ]
    link.send(snapshot(1, {}))
    bad = [*(good | fault for fault in faults), [], "text"]
    for news in bad:
        link.send(changes(2, {name: 3}, llm=news))
    wait_until(lambda: ours.metric("peer_bad_messages_total") == len(bad))
    assert ours.metric("llm_known_queued_tokens") + ours.metric("llm_picture_tokens") == 0
    assert "llm.key: is not valid" in caplog.text
    assert "c0ffee" not in caplog.text
    link.send(changes(2, {}, llm=good | {"added_later": 1}))
    knows_of(ours, 1)


def test_prompts_under_another_key_are_ignored(servers, replica, scripted, listener, caplog):
    (server,) = servers(1)
    ours, link = replica([server], scripted, token="secret"), scripted.accept()
    before = listener(ours, "secret").message()["llm"]
    news = {"key_id": "k", "key": {"secret": "c" * 64, "made_at": 0}}
    for sequence in (1, 2):
        link.send(snapshot(sequence, {}, llm=news | {"prompts": [[server.name, BLOCK]]}))
    wait_until(lambda: ours.metric("llm_ignored_prompts_total") == 2)
    assert ours.metric("llm_picture_tokens") == 0
    assert caplog.text.count("give all replicas the same token") == 1
    assert listener(ours, "secret").message()["llm"] == before
    assert "key" not in before
    assert listener(ours).answer.status_code == 401


@pytest.mark.slow
def test_only_the_same_token_gives_the_same_hashes(servers, replica, listener):
    backends, heard = servers(1), []
    for token in ("one", "one", "two", None, None):
        link = listener(proxy := replica(backends, token=token), token)
        proxy.ask(chat(words(1, 3)))
        ((_, hashes),) = next_prompts(link)["prompts"]
        heard.append(decode_blocks(hashes))
    assert heard[0] == heard[1]
    assert len({block for blocks in heard for block in blocks}) == 4 * 3


def test_a_prompt_does_not_wait_for_the_next_batch(servers, replica, listener, monkeypatch):
    monkeypatch.setattr(
        publisher.Pacer, "on_batch", lambda self, *_: vars(self).update(allowed_at=1e9)
    )
    link = listener(proxy := replica(backends := servers(1)))
    link.message()  # the last batch that is allowed
    for blocks in (2, 3):
        proxy.ask(chat(words(blocks, blocks)))
        ((name, hashes),) = next_prompts(link)["prompts"]
        assert (name, len(hashes)) == (backends[0].name, 16 * blocks)


@pytest.mark.slow
def test_a_listener_that_stops_reading_delays_nobody_and_takes_bounded_memory(
    servers, replica, listener, monkeypatch
):
    monkeypatch.setattr(publisher, "MAX_PROMPT_BACKLOG", 100_000)
    backlogs, accept = [], publisher.accept

    async def accept_with_small_buffer(link, asked):
        transport = await accept(link, asked)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16_384)
        backlogs.append(transport.get_write_buffer_size)
        return transport

    monkeypatch.setattr(publisher, "accept", accept_with_small_buffer)
    proxy = replica(servers(1))
    slow, prompt = listener(proxy), listener(proxy)
    for seed in range(40):  # 16 kB of hashes each
        assert proxy.ask(chat(words(seed, 1000))).status == 200
        assert len(next_prompts(prompt)["prompts"]) == 1
    assert 100_000 < backlogs[0]() < 100_000 + 17_000
    # It has missed some prompts, but is told of the next once it has caught up.
    while backlogs[0]():
        slow.message()
    proxy.ask(chat(words(99, 3)))
    while len(next_prompts(slow)["prompts"][-1][1]) != 3 * len(BLOCK):
        pass


def test_urgent_messages_keep_to_their_own_limit():
    pacer = UrgentPacer()
    sent = sum(3 * pacer.admits(3, 100 + step / 10_000) for step in range(20_000))
    assert sent == pytest.approx(256 + 2 * 1500, abs=6)


def test_a_peers_prompts_are_rationed():
    peer, piece = PeerPrompts(), [("a:1", BLOCK * 5000)]
    taken = sum(5000 * len(peer.ration(piece, 100 + step / 1000)) for step in range(2001))
    assert taken == pytest.approx(3 * 250_000, abs=5000)  # at once, and in each of two seconds
    assert peer.ignored == 2001 - taken // 5000


@given(st.lists(st.integers(0, 2**62 - 1), min_size=1))
def test_hashes_arrive_as_they_were_sent(blocks):
    news = PromptNews(key_id="k", prompts=[("a:1", encode_blocks(blocks))])
    assert decode_blocks(news.prompts[0][1]) == blocks


@pytest.mark.parametrize(("blocks", "kept"), [(1, 4096), (100, 1310), (8192, 16), (9000, 16)])
def test_only_the_latest_prompts_are_kept_and_they_go_in_valid_pieces(blocks, kept):
    outbox, hashes = PromptOutbox(lambda: None, lambda: None), encode_blocks(range(blocks))
    outbox.use_key("k", None)
    outbox.watch(True)
    for number in range(2 * kept):
        outbox.add("prompts", (str(number), hashes))
    for pieces in (outbox.recent_news(), iter(lambda: outbox.take_news(False), None)):
        news = [PromptNews.model_validate_json(json.dumps(each)) for each in pieces]
        assert [int(name) for each in news for name, _ in each.prompts] == [*range(kept, 2 * kept)]


QUEUES = st.none() | st.dictionaries(st.sampled_from("abc"), st.integers(0, 9))


@given(st.lists(st.tuples(st.integers(0, 2), QUEUES, st.booleans()), max_size=12))
def test_queued_tokens_are_the_sum_of_each_peers_latest(messages):
    told, peers, latest = {}, [PeerPrompts() for _ in range(3)], [{}] * 3
    inbox = PromptInbox(lambda *_: True, told.update, lambda *_: None)
    for peer, queued, is_snapshot in messages:
        inbox.take("", peers[peer], PromptNews(key_id="k", queued=queued), is_snapshot)
        if queued is not None or is_snapshot:
            latest[peer] = queued or {}
        for name in "abc":
            assert told.get(name, 0) == sum(each.get(name, 0) for each in latest)


def test_replicas_without_a_token_agree_in_whatever_order_they_hear():
    for order in itertools.permutations([(0, 1), (1, 0), (1, 2), (2, 1)]):  # 0 and 2 are no peers
        keys = [PromptKey(None) for _ in range(3)]
        oldest = min((key.offer.made_at, key.secret) for key in keys)[1]
        for listening, telling in order * 2:
            keys[listening].consider(keys[telling].offer)
        assert {key.secret for key in keys} == {oldest}
