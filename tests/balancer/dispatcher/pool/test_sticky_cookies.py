"""Sticky cookies, on real sockets."""

import hashlib
import hmac
import json
import signal
import ssl
from http.cookies import SimpleCookie

import pytest
import trustme

from lagwise.dispatching import ServeOptions, read_config
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.scenario.affinity import read_sticky
from tests.support.affinity import accept, left_waiting, replays, upgraded
from tests.support.processes import FREE_PORTS, wait_until
from tests.support.studies import study
from tests.support.wire import dial, request, response

SECRET, NEW_SECRET = "an old secret, long enough", "a new secret, long enough"


def cookie_of(backend, secret="", pool="default"):
    token = hmac.new(secret.encode(), f"{pool}\n{backend.name}".encode(), hashlib.sha256)
    return f"{'lagwise' if pool == 'default' else f'lagwise-{pool}'}={token.hexdigest()[:32]}"


def visit(client, cookie=None, line="GET /"):
    """The backend that answers, and the cookie that is set, if any."""
    answer = client.ask(request(line, *[f"Cookie: a=b; {cookie}"] * bool(cookie)))
    return answer.body.decode(), (answer.get("set-cookie") or "").partition(";")[0] or None


@pytest.fixture
def secret(tmp_path):
    (tmp_path / "secret").write_text(f"{SECRET}\n")
    return {"secret_file": str(tmp_path / "secret")}


@pytest.mark.parametrize("policy", ["rr", "auto", "hash", "lwl"])
def test_a_cookie_holds_at_any_replica_and_the_journal_replays(
    backends, serve, secret, tmp_path, policy
):
    a, b, c = backends.values()
    name, cookie = visit(serve(a, b, c, policy=policy, policy__sticky=secret).connect())
    assert cookie == cookie_of(backends[name], SECRET)
    other = serve(c, b, a, policy=policy, policy__sticky=secret, journal=tmp_path / "j")
    client = other.connect()
    for backend in (a, b, c, c, c, a):
        assert visit(client, cookie_of(backend, SECRET)) == (backend.name, None)
        assert visit(client)[1]
    assert replays(other, tmp_path / "j") == 6
    journal = (tmp_path / "j").read_text()
    assert journal.count('"sticky"') == 6
    assert SECRET not in journal + json.dumps(serve(a, policy__sticky=secret).api("GET", "/policy"))


def test_sticky_requests_take_no_turns_of_round_robin(backends, serve):
    first, *others = backends.values()
    client = serve(first, *others, policy__sticky=True).connect()
    new = []
    for _ in range(6):
        new.append(visit(client)[0])
        visit(client, cookie_of(first))
    assert new == [*backends] * 2


def test_new_clients_avoid_a_backend_that_sticky_ones_keep_busy(backends, serve, tmp_path):
    busy = next(iter(backends.values()))
    proxy = serve(*backends.values(), policy="jsq-0", policy__sticky=True, journal=tmp_path / "j")
    left_waiting(proxy, f"Cookie: {cookie_of(busy)}")
    wait_until(lambda: busy.seen)
    client = proxy.connect()
    assert busy.name not in {visit(client)[0] for _ in range(30)}
    busy.gate.open()
    assert replays(proxy, tmp_path / "j") == 30


def test_a_cookie_that_we_did_not_make_names_nothing(backends, serve, secret, origin):
    a, b, c = backends.values()
    outsider = origin()
    client = serve(a, b, c, policy__sticky=secret).connect()
    others = [cookie_of(c), cookie_of(c, NEW_SECRET), cookie_of(outsider, SECRET)]
    others += [f"lagwise={each}" for each in (c.name, outsider.url, "2", "", "\xff" * 3000)]
    others += ["lagwise=" + cookie_of(c, SECRET, "shop").partition("=")[2]]
    for cookie in others:
        expected = [(each.name, cookie_of(each, SECRET)) for each in (a, b, c)]
        assert [visit(client, cookie) for _ in range(3)] == expected
    assert not outsider.seen


@pytest.mark.parametrize("fate", ["removed", "draining", "closed", "drops"])
def test_a_client_of_a_lost_backend_gets_another_and_a_new_cookie(backends, serve, fate):
    lost = next(iter(backends.values()))
    proxy = serve(*backends.values(), policy="auto", policy__sticky=True)
    if fate == "closed":
        lost.close()
    elif fate == "drops":
        lost.drops = True
    else:
        method = "DELETE" if fate == "removed" else "PATCH"
        assert proxy.api(method, f"/backends/{lost.name}", {"drain": True})[0] == 200
    client = proxy.connect()
    name, cookie = visit(client, cookie_of(lost))
    assert (name != lost.name, cookie) == (True, cookie_of(backends[name]))
    assert {visit(client, cookie) for _ in range(5)} == {(name, None)}


def test_a_cookie_reaches_a_new_backend_in_slow_start_and_outlasts_the_policy(backends, serve):
    a, b, c = backends.values()
    proxy = serve(a, b, policy__sticky=True, health__slow_start=1000)
    proxy.api("POST", "/backends", {"url": c.url})
    proxy.api("PUT", "/policy", {"name": "rnd"})
    client = proxy.connect()
    assert {visit(client, cookie_of(c)) for _ in range(10)} == {(c.name, None)}


def test_the_apps_own_cookies_pass_beside_ours(origin, serve):
    app = origin(response("200 OK", "Set-Cookie: own=1"))
    answer = serve(app, policy__sticky=True).ask()
    assert [value for name, value in answer.headers if name == "set-cookie"] == [
        "own=1",
        f"{cookie_of(app)}; Path=/; HttpOnly; SameSite=Lax",
    ]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({"max_age": "2h", "domain": "a.example"}, {"max-age": "7200", "domain": "a.example"}),
        ({"secure": True, "same_site": "strict"}, {"secure": True, "samesite": "Strict"}),
        ({"same_site": "none"}, {"secure": True, "samesite": "None"}),
        ({"cookie": "__Host-app"}, {"secure": True}),
    ],
)
def test_the_cookies_attributes(origin, serve, table, expected):
    parsed = SimpleCookie(serve(origin(), policy__sticky=table).ask().get("set-cookie"))
    attributes = {
        key: value for key, value in parsed[table.get("cookie", "lagwise")].items() if value
    }
    assert attributes == {"path": "/", "httponly": True, "samesite": "Lax"} | expected


def test_streams_follow_their_cookie(origin, serve):
    a, b = origin(script=accept), origin(script=accept)
    proxy = serve(a, b, policy__sticky=True)
    for _ in range(4):
        assert "Set-Cookie" not in upgraded(proxy, f"Cookie: {cookie_of(b)}")
    assert proxy.backends("idle_streams") == [0, 4]
    assert f"Set-Cookie: {cookie_of(a)}; " in upgraded(proxy)


@pytest.mark.parametrize(("table", "secure"), [(True, True), ({"secure": False}, False)])
def test_over_tls_the_cookie_is_secure_by_default(origin, serve, tmp_path, table, secure):
    authority, trusting, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "site.pem"
    authority.configure_trust(trusting)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem)
    proxy = serve(origin(), policy__sticky=table, proxy={"tls_cert": str(pem), "tls_key": str(pem)})
    assert proxy.connect(trusting).ask().get("set-cookie").endswith("; Secure") == secure


def test_a_redirect_cannot_be_sticky():
    settings = {"policy.sticky": True, "dispatcher.mode": "redirect", "feedback.source": "ack"}
    with pytest.raises(InputError, match=r"policy\.sticky: a redirect"):
        read_config(ServeOptions(None, settings, ["http://127.0.0.1:9"]))


def test_sticky_requests_wait_in_turn_for_their_own_backend(backends, serve, tmp_path):
    a, b, _ = backends.values()
    proxy = serve(a, b, policy__sticky=True, queue__limit=1, journal=tmp_path / "j")
    clients = []
    for number in range(4):
        clients.append(left_waiting(proxy, f"Cookie: {cookie_of(a)}", f"Turn: {number}"))
        wait_until(lambda: a.seen and proxy.metric("held_requests") == number)  # noqa: B023
    clients.pop(2).reset()
    wait_until(lambda: proxy.metric("held_requests") == 2)
    other = proxy.connect()  # they are in nobody else's way
    assert [visit(other)[0], visit(other, cookie_of(b))[0]] == [b.name] * 2
    assert proxy.backends("in_flight")[0] == 1
    a.gate.open()
    assert [client.response().body.decode() for client in clients] == [a.name] * 3
    assert [asked.get("turn") for asked in a.seen] == ["0", "1", "3"]
    assert replays(proxy, tmp_path / "j") == 1


def test_new_and_sticky_clients_get_a_full_backend_in_order_of_arrival(backends, serve):
    only = next(iter(backends.values()))
    proxy, clients = serve(only, policy__sticky=True, queue={"limit": 1, "order": "fifo"}), []
    for number, sticky in enumerate([True, True, False, True, False]):
        cookie = [f"Cookie: {cookie_of(only)}"] * sticky
        clients.append(left_waiting(proxy, f"Turn: {number}", *cookie))
        wait_until(lambda: only.seen and proxy.metric("held_requests") == number)  # noqa: B023
    only.gate.open()
    assert [client.response().status for client in clients] == [200] * 5
    assert [asked.get("turn") for asked in only.seen] == [*"01234"]


@pytest.mark.parametrize("end", ["timeout", "max_length", "drain", "removal"])
def test_a_wait_for_ones_own_backend_ends(backends, serve, end):
    a, b, _ = backends.values()
    limits = {"timeout": {"timeout": 0.05}, "max_length": {"max_length": 0}}.get(end, {})
    proxy = serve(a, b, policy__sticky=True, queue={"limit": 1, **limits})
    left_waiting(proxy, f"Cookie: {cookie_of(a)}")
    wait_until(lambda: a.seen)
    client = proxy.connect()
    client.send(request("GET /", f"Cookie: {cookie_of(a)}"))
    if limits:
        assert client.response().status == 503
    else:
        wait_until(lambda: proxy.metric("held_requests") == 1)
        proxy.api("PATCH" if end == "drain" else "DELETE", f"/backends/{a.name}", {"drain": True})
        assert client.response().get("set-cookie").startswith(cookie_of(b))
    assert (len(a.seen), proxy.metric("held_requests")) == (1, 0)


@pytest.mark.slow
def test_two_pools_keep_their_own_cookies_through_a_change_of_secret(backends, start, tmp_path):
    a, b, c = backends.values()
    servers = ", ".join(f'{{ rate = 1, url = "{each.url}" }}' for each in (a, b, c))
    pool = f'servers = [{servers}]\npolicy = {{ name = "rr", sticky.secret_file = "secret" }}\n'
    (tmp_path / "site.toml").write_text(
        f'{pool}feedback.source = "response"\nroutes = [{{ path = "/shop", pool = "shop" }}]\n'
        f"[pools.shop]\n{pool}"
    )
    (tmp_path / "secret").write_text(SECRET)
    service = start("serve", "site.toml", "--processes=2", *FREE_PORTS)
    client = dial(service.proxy)
    with client.socket:
        main = cookie_of(c, SECRET)
        assert visit(client, main, "GET /shop") == (a.name, cookie_of(a, SECRET, "shop"))
        both = f"{main}; {cookie_of(b, SECRET, 'shop')}"
        assert [visit(client, both, line) for line in ("GET /", "GET /shop")] == [
            (c.name, None),
            (b.name, None),
        ]
        (tmp_path / "secret").write_text(f"{NEW_SECRET}\r\n\r\n{SECRET}\r\n")
        service.process.send_signal(signal.SIGHUP)
        renewed = wait_until(lambda: (answer := visit(client, both))[1] and answer)
        assert renewed == (c.name, cookie_of(c, NEW_SECRET))
    assert "secret" not in service.log()


def test_a_cookie_without_a_secret_gets_a_warning(origin, serve, caplog):
    serve(origin(), policy__sticky=True)
    assert "policy.sticky has no secret_file" in caplog.text


@pytest.mark.parametrize(
    "table",
    [
        "yes",
        {"cookie": "a;b"},
        {"cookie": "a\r\nb"},
        {"domain": "a; Secure"},
        {"domain": "a\n"},
        {"max_age": 0},
        {"secret": SECRET},
        {"same_site": "none", "secure": False},
        {"cookie": "__Host-a", "domain": "a.example"},
    ],
)
def test_a_bad_sticky_table_is_named(table):
    with pytest.raises(InputError, match=r"policy\.sticky"):
        study("rr", policy__sticky=table)


@pytest.mark.parametrize("text", ["", "short-secret", f"{SECRET}\n" * 5, f"{SECRET}\xe9"])
def test_a_bad_secret_is_refused_without_being_quoted(tmp_path, text):
    (tmp_path / "file").write_text(text)
    table = study("rr", policy__sticky={"secret_file": "file"}).scenario.policy.sticky
    with pytest.raises(InputError, match="file: give 1 to 4 secrets") as refusal:
        read_sticky(table, tmp_path)
    assert not text or text[:12] not in str(refusal.value)


def test_stale_cookies_of_the_same_name_are_passed_over_up_to_a_limit(backends, serve):
    a, b, c = backends.values()
    client = serve(a, b, c, policy__sticky=True).connect()
    assert visit(client, "lagwise=old; " * 7 + cookie_of(c)) == (c.name, None)
    assert visit(client, "lagwise=old; " * 8 + cookie_of(c)) == (a.name, cookie_of(a))
