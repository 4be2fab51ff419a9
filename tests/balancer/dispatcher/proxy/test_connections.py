"""Which connection to a backend a request gets."""

import asyncio
import socket
import threading
import time

import pytest
import uvloop

from lagwise_balancer.dispatcher.proxy.reuse import ReuseRules
from tests.support.processes import wait_until
from tests.support.wire import GET, request, response

POST = request("POST /", body=b"order")


def windows(name):
    def script(wire):
        user = b"nobody"
        while asked := wire.request():
            user = (asked.get("authorization") or "").partition(" ")[2].encode() or user
            wire.send(response(body=user + b" at " + name))

    return script


@pytest.mark.parametrize("scheme", ["NTLM", "Negotiate", "kerberos"])
def test_a_connection_that_a_client_logged_in_stays_with_it(origin, serve, scheme):
    first = origin(script=windows(b"first"))
    proxy = serve(first, origin(script=windows(b"second")), proxy__pool_timeout=0.01)
    owner = proxy.connect()
    assert owner.ask(request("GET /", f"Authorization: {scheme} ann")).body == b"ann at first"
    for _ in range(3):
        assert {proxy.ask().body[:6] for _ in range(2)} == {b"nobody"}
        assert owner.ask().body == b"ann at first"
    owner.socket.close()
    wait_until(lambda: first.wires[0].socket.fileno() == -1)
    proxy.settles()


def test_a_login_gives_way_to_a_drain_and_a_bearer_token_pins_nothing(origin, serve):
    first = origin(script=windows(b"first"))
    proxy = serve(first, origin(script=windows(b"second")))
    owner, other = proxy.connect(), proxy.connect()
    owner.ask(request("GET /", "Authorization: NTLM ann"))
    bearer = request("GET /", "Authorization: Bearer t")
    assert {other.ask(bearer).body for _ in range(2)} == {b"t at first", b"t at second"}
    proxy.api("PATCH", f"/backends/{first.name}", {"drain": True})
    assert owner.ask().body.endswith(b"at second")


def test_a_stated_keep_alive_timeout_is_honoured(origin, serve):
    backend = origin(response("200 OK", "Keep-Alive: max=9, timeout=1"))
    client = serve(backend, proxy__pool_timeout=999).connect()
    client.ask()
    time.sleep(0.55)
    client.ask()
    assert len(backend.wires) == 2
    wait_until(lambda: backend.wires[1].socket.fileno() == -1)


def test_a_timeout_is_learned_from_a_backend_that_states_none(origin, serve):
    def script(wire):
        wire.request()
        wire.send(response())
        if len(backend.wires) == 1:
            time.sleep(0.4)
        else:
            wire.rest()

    backend = origin(script=script)
    proxy = serve(backend, proxy__pool_timeout=999)
    proxy.ask()
    wait_until(lambda: backend.wires[0].socket.fileno() == -1)
    proxy.settles()
    proxy.ask()
    wait_until(lambda: backend.wires[1].socket.fileno() == -1, 10)  # closed by the proxy


def test_the_limits_on_idleness():
    rules = ReuseRules()
    assert (rules.max_idle(resendable=True), rules.max_idle(resendable=False)) == (float("inf"), 1)
    rules.on_closed_while_idle(0.01, 0.0)  # a restart
    rules.on_closed_while_idle(3.0, 0.0)
    assert rules.max_idle(True) == 1.5
    rules.forget_old_lessons(301.0)
    rules.on_keep_alive(b"timeout=75")
    assert rules.max_idle(True) == rules.max_idle(False) == 74


class Blocks:
    """Holds up the proxy's event loop in its second decision, until the test lets it go on."""

    entered, resume = threading.Event(), threading.Event()

    def __init__(self):
        self.decisions = 0

    def choose(self, view):
        self.decisions += 1
        if self.decisions == 2:
            self.entered.set()
            self.resume.wait(20)
        return 0


def test_a_post_that_reached_a_closed_connection_is_sent_again(origin, serve, monkeypatch):
    monkeypatch.setattr("tests.support.own_policies.Blocks", Blocks, raising=False)
    backend = origin(response("200 OK", "Keep-Alive: timeout=999"))
    client = serve(backend, policy="tests.support.own_policies:Blocks").connect()
    client.ask(POST)
    client.send(POST)
    assert Blocks.entered.wait(20)
    backend.wires[0].socket.shutdown(socket.SHUT_RDWR)
    wait_until(lambda: backend.wires[0].socket.fileno() == -1)
    Blocks.resume.set()
    assert client.response().status == 200
    assert (len(backend.seen), len(backend.wires)) == (2, 2)


@pytest.fixture
def addresses(monkeypatch):
    """What the name shop.test stands for."""
    hosts, real = [], uvloop.Loop.getaddrinfo

    async def getaddrinfo(loop, host, port, **options):
        await asyncio.sleep(0)
        if host != "shop.test":
            return await real(loop, host, port, **options)
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (each, port)) for each in hosts]

    monkeypatch.setattr(uvloop.Loop, "getaddrinfo", getaddrinfo, raising=False)
    return hosts


def test_a_busy_connection_follows_its_name(origin, serve, addresses):
    old = origin(response(body=b"old"))
    origin(response(body=b"new"), host="127.0.0.2", port=old.port)
    addresses[:] = ["127.0.0.1"]
    proxy = serve(
        f"http://shop.test:{old.port}", dispatcher__lookup_interval=0.05, proxy__pool_timeout=999
    )
    client = proxy.connect()
    assert client.ask().body == b"old"
    addresses[:] = ["127.0.0.2"]
    wait_until(lambda: client.ask().body == b"new")


def test_an_address_that_does_not_answer_does_not_hide_the_next(origin, serve, addresses, running):
    backend = origin()
    silent = running(socket.create_server(("127.0.0.2", backend.port), backlog=0))
    for _ in range(3):  # with its backlog full, the kernel drops further handshakes
        filler = running(socket.socket())
        filler.setblocking(False)
        filler.connect_ex(silent.getsockname())
    addresses[:] = ["127.0.0.2", "127.0.0.1"]
    assert (
        serve(f"http://shop.test:{backend.port}", proxy__connect_timeout=10).ask(GET).status == 200
    )


def like_gunicorn(on_expect, bodies, server="gunicorn"):
    """`on_expect` gives what to do at each Expect header in turn."""

    def script(wire):
        head = wire.until(b"\r\n\r\n")
        action = on_expect.pop(0) if b"Expect: 100-continue" in head else "unasked"
        if action == "reset":
            return wire.reset()
        if action == "garble":
            return wire.send(b"?\r\n")
        if action == "refuse":
            return wire.send(response("417 No"))
        if action.startswith("continue"):
            wire.send(b"HTTP/1.1 100 Continue\r\n\r\n")
        if head.startswith(b"POST"):
            bodies.append((action, wire.until(b"order")))
        if action == "continue and crash":
            return wire.reset()
        return wire.send(response("200 OK", f"Server: {server}", "Connection: close"))

    return script


@pytest.mark.parametrize(
    ("on_expect", "statuses", "received"),
    [
        (["continue", "continue"], [200, 200], ["continue", "continue"]),
        (["continue", "garble"], [200, 502], ["continue"]),
        (["reset", "continue"], [502, 200], ["continue"]),  # it had not yet been seen to ask
        (["ignore"], [200, 200], ["ignore", "unasked"]),
        (["refuse"], [200, 200], ["unasked", "unasked"]),
        (["continue and crash", "continue"], [502, 200], ["continue and crash", "continue"]),
    ],
)
def test_gunicorn_gets_a_posts_body_once_it_asks(origin, serve, on_expect, statuses, received):
    bodies = []
    proxy = serve(origin(script=like_gunicorn([*on_expect], bodies)))
    proxy.ask()
    assert [proxy.ask(POST).status for _ in range(2)] == statuses
    assert bodies == [(action, b"order") for action in received]


def test_the_asgi_worker_of_gunicorn_is_not_relied_on(origin, serve):
    bodies = []
    proxy = serve(origin(script=like_gunicorn([], bodies, "gunicorn/asgi")))
    assert (proxy.ask().status, proxy.ask(POST).status) == (200, 200)
    assert bodies == [("unasked", b"order")]


def test_a_gunicorn_that_resets_every_connection_loses_no_post_and_is_ejected(origin, serve):
    broken = origin(script=like_gunicorn(["continue", *["reset"] * 99], []))
    proxy = serve(broken, origin(), policy="jsq-0", policy__ties="first", health__eject_for=999)
    proxy.ask()
    assert {proxy.ask(POST).status for _ in range(20)} == {200}
    assert proxy.backends("state") == ["ejected", "up"]


LAST = request("GET /", "Connection: close")


def test_a_client_that_has_asked_for_the_close_is_not_waited_for(origin, serve):
    proxy = serve(origin())
    client = proxy.connect()
    client.send(LAST)
    assert client.rest().startswith(b"HTTP/1.1 200 OK")

    def is_reset():
        try:
            client.socket.send(b"more")
        except ConnectionError:
            return True

    wait_until(is_reset)  # a lingering connection would drop these bytes for 30 s


@pytest.mark.parametrize(
    ("sent", "size"),
    [(LAST + GET, 2), (request("PUT /", "Connection: close", body=b"a"), 2), (LAST, 200_000)],
    ids=["overrun", "body", "large response"],
)
def test_any_other_client_is_not_reset_for_sending_more(origin, serve, sent, size):
    proxy = serve(origin(lambda _: response(body=b"x" * size)))
    client = proxy.connect()
    client.send(sent)
    assert client.rest().endswith(b"x" * size)
    for _ in range(3):  # on a closed socket the first would cause a reset, and the next would fail
        client.send(b"\r\n")
        proxy.settles()
