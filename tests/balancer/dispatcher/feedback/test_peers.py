"""Replicas that listen to each other, over real sockets."""

import contextlib
import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise_balancer.dispatcher.feedback.peers.link import Peer, PeerLink
from lagwise_balancer.dispatcher.feedback.peers.mesh import Mesh
from lagwise_balancer.dispatcher.feedback.peers.pacing import Pacer
from lagwise_balancer.dispatcher.journal.replay import replay
from lagwise_balancer.protocol import peers as protocol
from tests.support.peers import ScriptedPeer, changes, snapshot
from tests.support.processes import fetch, wait_until
from tests.support.wire import GET, Gate, closed_port, response


@pytest.fixture
def replica(serve):
    def start(backends, *peers, **options):
        urls = [getattr(each, "admin", None) or getattr(each, "url", each) for each in peers]
        return serve(*backends, policy="auto", dispatcher__peers=urls, **options)

    return start


def peers_of(proxy):
    return proxy.api("GET", "/status")[1]["peers"]


def comes_to(proxy, *lengths):
    return wait_until(lambda: proxy.backends("estimated_queue_length") == [*lengths])


def test_a_replica_avoids_the_backend_that_its_peer_keeps_busy(origin, serve, replica, tmp_path):
    gate = Gate()
    busy, idle, unknown = origin(gate), origin(), origin(gate)
    peer = serve(unknown, busy)  # another pool, in another order
    ours = replica([busy, idle], peer, journal=tmp_path / "j")
    for _ in range(6):
        peer.connect().send(GET)
    comes_to(ours, 3, 0)
    assert [ours.ask().status for _ in range(5)] == [200] * 5
    assert (len(busy.seen), len(idle.seen)) == (3, 5)
    wait_until(lambda: ours.metric("peer_unmatched_jobs") == 3)
    assert (ours.metric("peer_up"), ours.metric("peer_jobs")) == (1, 6)

    assert ours.api("POST", "/backends", {"url": unknown.url})[0] == 201
    assert ours.metric("peer_unmatched_jobs") == 0
    gate.open()
    wait_until(lambda: ours.metric("peer_jobs") == 0)
    ours.ask()
    ours.stop()
    assert '"event": "peers"' in (tmp_path / "j").read_text()
    assert replay(tmp_path / "j").matches == 6


def test_counts_are_known_after_a_change_of_pool_or_policy(origin, replica, scripted, caplog):
    first, second = origin(), origin()
    ours = replica([first], scripted)
    scripted.accept().send(snapshot(1, {first.name: 2, second.name: 5}))
    comes_to(ours, 2)
    ours.api("POST", "/backends", {"url": second.url})
    assert ours.backends("estimated_queue_length") == [2, 5]
    ours.api("PUT", "/policy", {"name": "jsq-0"})
    assert ours.backends("estimated_queue_length") == [0, 0]
    assert "jsq-0 ignores the peers' counts" in caplog.text
    ours.api("PUT", "/policy", {"name": "auto"})
    assert ours.backends("estimated_queue_length") == [2, 5]


def test_a_peer_at_two_addresses_counts_once(origin, replica, scripted, running):
    backend, second = origin(), running(ScriptedPeer())
    by_name = scripted.url.replace("127.0.0.1", "localhost")
    ours = replica([backend], scripted, scripted, by_name, second)
    for each in (scripted, second):
        each.accept().send(snapshot(1, {backend.name: 1}, "the same"))
    wait_until(lambda: [each["up"] for each in peers_of(ours)] == [True])
    assert ours.backends("estimated_queue_length") == [1]


def test_a_snapshot_puts_right_what_a_lost_message_left(origin, replica, scripted):
    a, b = origin(), origin()
    ours, link = replica([a, b], scripted), scripted.accept()
    link.send(snapshot(1, {a.name: 2}))
    link.send(changes(5, {b.name: 4}))
    comes_to(ours, 2, 4)
    link.send(snapshot(9, {b.name: 1}))
    comes_to(ours, 0, 1)
    assert ours.metric("peer_bad_messages_total") == 0


def test_bad_messages_are_dropped_and_counted(origin, replica, scripted):
    name = (backend := origin()).name
    ours, link = replica([backend], scripted), scripted.accept()
    link.send(changes(1, {name: 9}))  # before any snapshot
    link.send(snapshot(5, {name: 2}))
    bad = [
        *("", "[]", "{", '"x"', "[" * 5000),
        changes(5, {name: 9}),
        changes(6, {name: 9}, format=2),
        *(changes(6, {name: count}) for count in (-1, 1.5, "9", True, None, 10**7)),
        *(changes(6, {name: 9}, age=age) for age in (-1, float("nan"), 1e9)),
        changes(6, {name: 9, "x" * 301: 1}),
        changes(6, dict.fromkeys(map(str, range(protocol.MAX_BACKENDS + 1)), 1)),
        *(snapshot(6, {}, speeds={name: each}) for each in ([float("nan"), 9], [99, 9], [1, -1])),
    ]
    for text in bad:
        link.send(text)
    wait_until(lambda: ours.metric("peer_bad_messages_total") == len(bad) + 1)
    assert ours.backends("estimated_queue_length") == [2]
    link.send(changes(6, {name: 3}, added_later=True))
    comes_to(ours, 3)


def test_too_large_a_message_ends_the_link(origin, replica, scripted):
    ours, link = replica([backend := origin()], scripted), scripted.accept()
    link.send(snapshot(1, {backend.name: 2}))
    comes_to(ours, 2)
    with contextlib.suppress(OSError):
        link.send(" " * (protocol.MAX_MESSAGE_BYTES + 1))
    comes_to(ours, 0)
    assert ours.metric("peer_bad_messages_total") == 1


@pytest.mark.slow
def test_a_silent_peer_is_forgotten_and_a_restarted_one_is_heard(origin, replica, scripted):
    ours, link = replica([backend := origin()], scripted), scripted.accept()
    link.send(snapshot(100, {backend.name: 2}))
    comes_to(ours, 2)
    comes_to(ours, 0)
    assert ours.metric("peer_up") == 0
    assert ours.metric("peer_report_age_seconds") >= protocol.SILENCE_TIMEOUT
    scripted.accept().send(snapshot(1, {backend.name: 1}, "restarted"))
    comes_to(ours, 1)


def test_no_request_waits_for_a_peer(origin, replica, scripted, running):
    mute = origin(script=lambda wire: wire.rest())
    ours = replica([origin()], running(closed_port()), scripted, mute, origin(response("404 No")))
    assert ours.ask().status == 200
    assert [each["up"] for each in peers_of(ours)] == [False] * 4


def test_listening_needs_the_token_and_nothing_can_be_pushed(origin, replica, scripted, listener):
    ours = replica([backend := origin()], scripted, token="secret")
    assert (b"authorization", b"Bearer secret") in scripted.accept().request.extra_headers
    assert [listener(ours, token).answer.status_code for token in (None, "guess")] == [401, 401]
    link = listener(ours, "secret")
    link.send(snapshot(1, {backend.name: 7}))
    link.wire.rest()
    assert ours.metric("estimated_queue_length") == 0
    headers = {"Authorization": "Bearer secret"}
    assert fetch(f"{ours.admin}/peer-reports", "POST", b"{}", headers)[0] == 405


def test_what_a_replica_sends(origin, serve, listener):
    gate = Gate()
    link = listener(ours := serve(backend := origin(gate)))
    first = link.message()
    assert (first["format"], first["jobs"], type(first["replica"])) == (1, {}, str)
    ours.connect().send(GET)
    while not (second := link.message())["jobs"]:
        pass
    assert (second["jobs"], second["sequence"] > first["sequence"]) == ({backend.name: 1}, True)
    while "replica" not in (heartbeat := link.message()):
        pass
    assert heartbeat["jobs"] == {backend.name: 1}
    gate.open()


@pytest.mark.slow
def test_heavy_traffic_is_sent_in_batches(origin, serve, listener):
    ours = serve(origin())
    links, began, wire = [listener(ours) for _ in range(60)], time.monotonic(), ours.connect()
    before = ours.metric("peer_sent_messages_total")
    for _ in range(1500):
        wire.ask()
    sent = ours.metric("peer_sent_messages_total") - before
    assert 0 < sent <= protocol.MESSAGES_PER_SECOND * (time.monotonic() - began) + 5 * len(links)


@pytest.mark.parametrize(("busy", "messages"), [(0, 1500), (0.5, 375), (1, 150)])
def test_a_busy_process_sends_less(busy, messages):
    pacer, sent = Pacer(), 0
    while (now := pacer.allowed_at) < 10:
        pacer.on_batch(3, now, busy * now)
        sent += 3 * (now >= 9)
    assert sent == pytest.approx(messages, abs=3)


@pytest.mark.slow
def test_a_new_replica_starts_with_its_peers_speeds(origin, replica, tmp_path):
    backends = [
        origin(lambda _, pause=pause: time.sleep(pause) or response()) for pause in (0.05, 0)
    ]
    warm = replica(backends)
    for _ in range(100):
        warm.ask()
    ours = replica(backends, warm, journal=tmp_path / "j")
    wait_until(lambda: ours.backends("learned_slowness") != [1, 1])
    slow, fast = ours.backends("learned_slowness")
    assert slow > fast
    for _ in range(10):
        ours.ask()
    ours.stop()
    assert '"peer-speed"' in (tmp_path / "j").read_text()
    assert replay(tmp_path / "j").matches == 10


def test_a_scenarios_delay_holds_the_reports_back(origin, replica, scripted, tmp_path):
    backend, journal = origin(), tmp_path / "j"
    ours = replica([backend], scripted, dispatcher__peer_delay="200ms", journal=journal)
    scripted.accept().send(snapshot(1, {backend.name: 2}))
    comes_to(ours, 2)
    ours.stop()
    events = map(json.loads, journal.read_text().splitlines())
    assert next(each for each in events if each.get("event") == "peers")["age"] >= 0.2


counts = st.dictionaries(st.sampled_from("abc"), st.integers(0, 3))
messages = st.tuples(st.integers(0, 2), st.sampled_from(["snapshot", "changes", "lost"]), counts)


@given(st.lists(messages))
def test_the_totals_are_the_sum_of_what_each_peer_last_said(messages):
    told, said = {}, [{}, {}, {}]
    mesh = Mesh("us", None, lambda _, totals, __: told.update(totals), None)
    links = [PeerLink(Peer(str(n), None, None), mesh, None, None) for n in range(3)]
    mesh.counts = {link: {} for link in links}
    for peer, kind, jobs in messages:
        if kind == "lost":
            said[peer] = {}
            mesh.on_lost(links[peer])
        else:
            said[peer] = jobs if kind == "snapshot" else said[peer] | jobs
            text = (snapshot if kind == "snapshot" else changes)(1, jobs)
            mesh.on_message(links[peer], protocol.PeerMessage.model_validate_json(text), 0.0)
        for name in "abc":
            total = sum(each.get(name, 0) for each in said)
            assert (told.get(name, 0), mesh.totals.get(name)) == (total, total or None)


def test_a_snapshot_of_the_largest_pool_keeps_to_the_limits():
    names = [f"{n:0253}:65535" for n in range(2 * protocol.MAX_BACKENDS)]
    jobs, speeds = {name: n for n, name in enumerate(names)}, dict.fromkeys(names, (-50.0, 256.0))
    text = protocol.encode_snapshot(2**50, 0.1, jobs, "x" * 64, speeds)
    assert len(text) <= protocol.MAX_MESSAGE_BYTES
    assert min(protocol.PeerMessage.model_validate_json(text).jobs.values()) == len(names) / 2
