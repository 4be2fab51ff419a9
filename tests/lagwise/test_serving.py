"""`lagwise serve` as a process: signals, tokens, and real workers behind it."""

import json
import os
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest
import trustme

from lagwise.study import DEMO
from tests.support.processes import (
    FREE_PORTS,
    fetch,
    lagwise_json,
    metric,
    refusal,
    reload,
    wait_until,
)
from tests.support.wire import GET, Gate, dial, request, response

ANY_PORT = ("--listen", "127.0.0.1:0")


def scenario(*urls, policy="jsq-0", source="response"):
    servers = "".join(f"[[servers]]\nrate = 1\nurl = '{url}'\n" for url in urls)
    return f"policy = '{policy}'\nfeedback.source = '{source}'\n{servers}"


@contextmanager
def under_load(url, clients=8):
    """Each client keeps one connection throughout. Gives the bodies of their answers so far."""
    bodies, stop = [], threading.Event()

    def ask():
        wire = dial(url)
        with wire.socket:
            while not stop.is_set() and len(bodies) < 500_000:
                answer = wire.ask(request("GET /", "Lagwise-Size: 0.1"))
                assert answer.status == 200
                bodies.append(answer.body)

    with ThreadPoolExecutor(clients) as pool:
        asking = [pool.submit(ask) for _ in range(clients)]
        try:
            yield bodies
        finally:
            stop.set()
            for each in asking:
                each.result()


def more(bodies, count=100):
    before = len(bodies)
    wait_until(lambda: len(bodies) > before + count)


def test_killing_one_of_two_workers_loses_no_get_and_a_new_one_takes_its_place(start, tmp_path):
    doomed, steady = start("worker", *ANY_PORT), start("worker", *ANY_PORT)
    (url,) = doomed.workers
    (tmp_path / "s.toml").write_text(scenario(url, *steady.workers, source="ack"))
    options = ("--set", "proxy.size_header=Lagwise-Size", "--set", "health.interval=0.1")
    serve = start("serve", "s.toml", *FREE_PORTS, *options, "--journal", "j")
    with under_load(serve.proxy) as bodies:
        more(bodies)
        doomed.process.kill()
        more(bodies)
        assert metric(serve.admin, "lagwise_feedback_up", backend=url) == 0
        start("worker", "--listen", url.removeprefix("http://"))
        bodies.clear()
        wait_until(lambda: any(url.removeprefix("http://").encode() in body for body in bodies))
    wait_until(lambda: metric(serve.admin, "lagwise_feedback_up") == 2)
    wait_until(lambda: metric(serve.admin, "lagwise_estimated_queue_length") == 0)
    assert metric(serve.admin, "lagwise_retries_total") > 0
    assert serve.stop() == 0
    replayed = lagwise_json("replay", tmp_path / "j")
    assert replayed["matches"] == replayed["decisions"] > 200


def test_reloading_under_load_loses_no_request_and_no_connection(start, origin, tmp_path):
    a, b = origin(response(body=b"a")), origin(response(body=b"b"))
    file = tmp_path / "s.toml"
    file.write_text(scenario(a.url))
    serve = start("serve", file, *FREE_PORTS)
    with under_load(serve.proxy) as bodies:
        for policy, backends in (("rr", [b, a]), ("jsq-e", [a]), ("rnd", [a, b]), ("sed", [b])):
            file.write_text(scenario(*(backend.url for backend in backends), policy=policy))
            reload(serve)
            more(bodies)
        no_log = f"proxy.access_log = 'no/folder'\n{scenario(a.url)}"
        for bad in ("[[servers", scenario(a.url, policy="nope"), no_log):
            file.write_text(bad)
            reload(serve, "failed")
        more(bodies)
    assert set(bodies) == {b"a", b"b"}
    assert {fetch(serve.proxy)[2] for _ in range(9)} == {b"b"}
    wait_until(lambda: "old settings stay: " in serve.log() and "'nope' is unknown" in serve.log())


def test_a_reload_renews_the_certificate_and_reopens_the_log(start, origin, tmp_path):
    def new_certificate():
        authority, trusting = trustme.CA(), ssl.create_default_context()
        certificate = authority.issue_cert("localhost")
        certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert")
        certificate.private_key_pem.write_to_path(tmp_path / "key")
        authority.configure_trust(trusting)
        return trusting

    first = new_certificate()
    files = ("--tls-cert", "cert", "--tls-key", "key", "--access-log", "log")
    serve = start("serve", "--backend", origin().url, *FREE_PORTS, *files)
    early = dial(serve.proxy, first)
    early.ask()
    second = new_certificate()
    (tmp_path / "log").rename(tmp_path / "log.1")
    reload(serve)
    assert early.ask().status == dial(serve.proxy, second).ask().status == 200
    serve.stop()
    assert [len((tmp_path / name).read_text().splitlines()) for name in ("log.1", "log")] == [1, 2]


def refuses_connections(url):
    try:
        dial(url).socket.close()
    except ConnectionError:
        return True
    return False


def test_sigterm_shuts_down_gracefully_and_accepts_no_new_request(start, origin):
    gate = Gate()
    backend = origin(gate)
    serve = start("serve", "--backend", backend.url, *FREE_PORTS)
    idle, busy = dial(serve.proxy), dial(serve.proxy)
    busy.send(GET)
    wait_until(lambda: backend.seen)
    serve.process.terminate()
    wait_until(lambda: refuses_connections(serve.proxy))
    assert idle.rest() == b""
    gate.open()
    answer = busy.response()
    assert (answer.status, answer.get("connection")) == (200, "close")
    busy.socket.close()
    assert serve.process.wait(20) == 0


@pytest.mark.slow
def test_graceful_shutdown_has_a_deadline_and_aborts_unfinished_requests(start, origin):
    endless = origin(script=lambda wire: (wire.send(b"HTTP/1.1 200 OK\r\n\r\nso far"), wire.rest()))
    serve = start("serve", "--backend", endless.url, *FREE_PORTS, "--set=proxy.drain_timeout=0.2")
    client = dial(serve.proxy)
    client.send(b"GET / HTTP/1.0\r\n\r\n")
    client.until(b"so far")
    assert serve.stop() == 0
    with pytest.raises(ConnectionResetError):
        client.rest()


@pytest.mark.slow
def test_up_drains_its_dispatcher_and_workers(start):
    up = start("up", DEMO, "--policy", "rr", *FREE_PORTS)
    client = dial(up.proxy)
    client.send(request("GET /", "Lagwise-Size: 50", "Connection: close"))
    wait_until(lambda: metric(up.admin, "lagwise_in_flight_requests"))
    up.process.terminate()
    assert client.response().status == 200


@pytest.mark.parametrize(
    "command",
    [
        ("worker", "--listen", "0.0.0.0:0"),
        ("serve", "--backend", "http://127.0.0.1:1", *ANY_PORT, "--admin", "0.0.0.0:0"),
    ],
)
def test_a_non_loopback_address_requires_a_token(command):
    assert "needs a token" in refusal(*command, env={"LAGWISE_TOKEN": ""})


def test_a_token_guards_the_worker_and_is_never_logged(start, tmp_path):
    (tmp_path / "token").write_bytes("s3cret\r\n".encode("utf-16"))
    worker = start("worker", *ANY_PORT, "--token-file", "token")
    (url,) = worker.workers
    assert fetch(url)[0] == 200
    for path in ("control", "feedback", "backlog"):
        assert fetch(f"{url}/_lagwise/{path}")[0] == 401
    assert dial(url).ask(request("GET /", "Authorization : Bearer s3cret")).status == 400

    (tmp_path / "s.toml").write_text(scenario(url, source="ack"))
    right = start("serve", "s.toml", *FREE_PORTS, "--journal", "j", env={"LAGWISE_TOKEN": "s3cret"})
    wrong = start("serve", "s.toml", *FREE_PORTS, env={"LAGWISE_TOKEN": "s3cret-not"})
    assert [metric(each.admin, "lagwise_feedback_up") for each in (right, wrong)] == [1, 0]
    for each in (right, wrong, worker):
        each.stop()
        assert "s3cret" not in each.log()
    assert "401" in wrong.log()
    assert "s3cret" not in (tmp_path / "j").read_text()
    assert "s3" not in refusal("worker", *ANY_PORT, env={"LAGWISE_TOKEN": "s3 cret"})


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "status"), [("redirect", 307), ("async", 202)])
def test_modes_in_which_the_ack_is_the_only_feedback(start, mode, status):
    settings = ("--set", f"dispatcher.mode={mode}", "--set", "feedback.delay=0")
    up = start("up", DEMO, "--policy", "jsq-0", *settings, *FREE_PORTS)
    size = {"Lagwise-Size": "2"}
    got, headers, _ = fetch(f"{up.proxy}/a?b=c", headers=size)
    assert got == status
    assert headers["Location"].startswith(tuple(f"{url}/" for url in up.workers))
    if mode == "redirect":
        assert "/a?b=c&" in headers["Location"]
        assert metric(up.admin, "lagwise_estimated_queue_length") == 1
    assert json.loads(fetch(headers["Location"], headers=size)[2])["size"] == 2
    wait_until(lambda: metric(up.admin, "lagwise_estimated_queue_length") == 0)
    assert up.stop() == 0
    assert "no acks" not in up.log()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["redirect", "async"])
def test_compare_in_those_modes_times_each_job_to_its_end(tmp_path, mode):
    options = ("--policy", "jsq-ed", "--jobs", 100, "--sim-jobs", 100)
    live = lagwise_json("compare", "--set", f"dispatcher.mode={mode}", *options, cwd=tmp_path)
    row = live["results"][-1]
    assert (row["jobs"], row["errors"], row["replay_matches"]) == (100, 0, 110)
    assert row["mean_response"] > row["mean_overhead"] > 0


@pytest.mark.slow
def test_load_warns_when_the_dispatcher_withholds_sizes(start):
    serve = start("serve", "--backend", *start("worker", *ANY_PORT).workers, *FREE_PORTS)
    output = lagwise_json("load", DEMO, "--target", serve.proxy, "--jobs", 5)
    assert any("proxy.size_header" in warning for warning in output["warnings"])


@pytest.mark.parametrize(
    ("in_file", "options", "label"),
    [
        ("", [], None),
        ("policy = ['rr', 'jsq']", [], None),
        ("policy = 'rr'", ["--policy=rr,jsq"], None),
        ("policy = 'jsq-0'", [], "jsq-0"),
        ("policy = ['rr', 'jsq']", ["--policy=auto"], "auto"),
    ],
)
def test_load_labels_rows_with_the_stated_policy_or_the_first_target(
    origin, tmp_path, in_file, options, label
):
    first, second, file = origin(), origin(), tmp_path / "s.toml"
    file.write_text(f"{in_file}\nworkload.load = 0.5\n[[servers]]\nrate = 100\n")
    targets = ("--target", f"{first.url}/path", "--target", second.url)
    (row,) = lagwise_json("load", file, *targets, "--jobs", 3, *options)["results"]
    assert row["policy"] == (label or first.url.removeprefix("http://"))


def test_a_reload_retires_pooled_connections_and_does_not_wait_on_a_pipe(start, origin, tmp_path):
    backend, file = origin(), tmp_path / "s.toml"
    file.write_text(scenario(backend.url))
    serve = start("serve", file, *FREE_PORTS)
    fetch(serve.proxy)
    reload(serve)
    fetch(serve.proxy)
    assert len(backend.wires) == 2
    os.mkfifo(tmp_path / "unread")
    file.write_text(f"proxy.access_log = 'unread'\n{scenario(backend.url)}")
    reload(serve, "failed")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="lowers another process's limit")
def test_running_out_of_sockets_does_not_count_as_a_backend_failure(start, origin):
    serve = start("serve", "--backend", origin().url, *FREE_PORTS, "--set=health.interval=0.02")
    client, process = dial(serve.proxy), psutil.Process(serve.process.pid)
    wait_until(lambda: metric(serve.admin, "lagwise_connections"))
    limits = process.rlimit(psutil.RLIMIT_NOFILE)
    process.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
    threading.Event().wait(0.5)
    assert b"run out of sockets" in client.ask().body
    process.rlimit(psutil.RLIMIT_NOFILE, limits)
    assert client.ask().status == 200
