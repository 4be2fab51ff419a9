"""Requests to language models through a dispatcher, against scripted servers."""

import gzip
import json
import logging
import socket
import time

import pytest

from lagwise_balancer.dispatcher.journal.replay import replay
from tests.support.http2 import Origin2, dial2, head
from tests.support.llm_origins import (
    CHAT,
    STREAM_END,
    STREAM_HEAD,
    LlmOrigin,
    chat,
    chat_body,
    chunk,
    event,
    listing,
)
from tests.support.processes import fetch, metric, wait_until
from tests.support.programs import free_port, lacking
from tests.support.wire import Gate, request, response

TEXT = "a long prompt " * 300
ROLE = event(choices=[{"delta": {"role": "assistant", "content": ""}}])
TOKEN = event(choices=[{"delta": {"content": "Hi"}}])
DEAD_STREAM = STREAM_HEAD + event(error={"message": "the engine has died"}) + STREAM_END
MIB = 1024 * 1024


@pytest.fixture
def server(running):
    return lambda *args, **options: running(LlmOrigin(*args, **options))


@pytest.fixture
def route(serve):
    return lambda *backends, **settings: serve(*backends, policy="llm", **settings)


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "journal.jsonl"


def reports(proxy, journal):
    """What the policy was told of the tries, in order."""
    proxy.settles()
    proxy.stop()
    entries = [json.loads(line) for line in journal.read_text().splitlines()]
    kinds = ("first-token", "ended", "failed")
    return [entry["event"] for entry in entries if entry.get("event") in kinds]


def counts(*servers):
    return [len(each.seen) for each in servers]


def has_ended(origin):
    return wait_until(lambda: hasattr(origin.latest, "ended"))


# requests


def test_each_chat_stays_on_its_server(server, route):
    servers = [server(), server(), server()]
    proxy = route(*servers)
    for turn in range(1, 5):
        for name in "ABCDEF":
            assert proxy.ask(chat(name + TEXT * turn)).status == 200
    homes = [{json.loads(r.body)["messages"][0]["content"][0] for r in s.seen} for s in servers]
    assert sorted(name for home in homes for name in home) == list("ABCDEF")
    assert sum(map(bool, homes)) > 1


@pytest.mark.parametrize("size", [2000, pytest.param(400_000, marks=pytest.mark.slow)])
def test_every_way_of_sending_a_body_is_read_and_passed_on_unchanged(server, route, size):
    wanted, other = server(), server(listing("other"))
    proxy, body = route(wanted, other), b" " + chat_body("é" * (size // 6)) + b"\r\n"
    wire = proxy.connect()
    wire.send(request(CHAT, body=body) * 2)
    assert [wire.response().status, wire.response().status] == [200, 200]
    pieces = [chunk(body[at : at + 999]) for at in range(0, len(body), 999)]
    chunked = request(CHAT, "Transfer-Encoding: chunked") + b"".join(pieces) + STREAM_END
    assert wire.ask(chunked).status == 200
    assert (
        wire.ask(request(CHAT, "Expect: 100-continue", f"Content-Length: {len(body)}")).status
        == 100
    )
    wire.send(body)
    assert wire.response().status == 200
    peer = dial2(proxy.url)
    with peer.wire.socket:
        assert peer.ask(CHAT, body=body).status == 200
        assert peer.ask(CHAT, body=chat_body("x" * size, "unknown")[:-1]).status == 200
    assert [each.body for each in wanted.seen[:5]] == [body] * 5
    assert sum(counts(wanted, other)) == 6


def test_a_backend_may_speak_http2(running, route, journal):
    def script(peer):
        if peer.wire.socket.recv(1, socket.MSG_PEEK) == b"P":  # polls use HTTP/1.1
            backend.seen.append(asked := peer.request())
            peer.respond(asked, 200, ("content-type", "text/event-stream"), body=TOKEN)
            peer.request()

    backend, body = running(Origin2(script=script)), chat_body("a" * 200_000)
    proxy = route(backend, journal=journal)
    assert proxy.ask(request(CHAT, body=body)).body == TOKEN
    assert backend.seen[-1].body == body
    assert reports(proxy, journal) == ["first-token", "ended"]


@pytest.mark.slow
def test_a_body_that_cannot_be_read_is_routed_by_load(server, route):
    """Had it been read, its model would get a 404."""
    backend, unknown = server(), chat_body(model="unknown")
    proxy, huge = route(backend), unknown + b" " * 16 * MIB
    bodies = [gzip.compress(unknown), unknown[:-1], huge, huge]
    for data in (
        request(CHAT, "Content-Encoding: gzip", body=bodies[0]),
        request(CHAT, body=bodies[1]),
        request(CHAT, body=huge),
        request(CHAT, "Transfer-Encoding: chunked") + chunk(huge) + STREAM_END,
    ):
        assert proxy.ask(data).status == 200
    assert [each.body for each in backend.seen] == bodies


@pytest.mark.slow
def test_the_memory_for_bodies_is_bounded_and_is_given_back(server, route):
    """Large bodies have 192 MiB together, so that the thirteenth of 15 MiB is passed on unread."""
    backend, body = server(), chat_body(model="unknown") + b" " * 15 * MIB
    proxy, whole = route(backend), request(CHAT, body=body)
    wires = [proxy.connect() for _ in range(13)]
    for wire in wires:
        wire.send(whole[:-1])
    wait_until(lambda: proxy.backends("in_flight") == [1])
    assert proxy.ask(chat(model="unknown")).status == 404  # small ones are still read
    for wire in wires:
        wire.reset()
    proxy.settles()
    assert proxy.ask(request(CHAT, body=chat_body("a" * 15 * MIB, "unknown"))).status == 404


@pytest.mark.slow
def test_a_body_that_stalls_is_refused(server, route):
    assert route(server(), proxy__stall_timeout=0.1).ask(chat()[:-1]).status == 408


def test_a_retry_sends_the_whole_body_to_a_server_with_the_model(server, route, journal):
    first, second, other = server(), server(), server(listing("other"))
    proxy = route(first, second, other, journal=journal, health__interval=600)  # no check sees it
    data = chat("a" * 300_000)
    proxy.ask(data)
    gone, left = (first, second) if first.seen else (second, first)
    gone.close()
    assert proxy.ask(data).status == 200
    assert ([each.body for each in left.seen], other.seen) == ([gone.seen[0].body], [])
    told = reports(proxy, journal)
    assert (told[0], set(told[1:-1]), told[-1]) == ("ended", {"failed"}, "ended")


@pytest.mark.slow
def test_a_server_that_restarts_has_nothing_cached(server, route, journal):
    backend = server(port=free_port())
    proxy = route(backend, journal=journal, health__interval=0.05)
    proxy.ask(chat(TEXT))
    assert proxy.metric("llm_picture_tokens") == len(TEXT) // 512 * 128
    backend.close()
    wait_until(lambda: proxy.metric("llm_picture_tokens") == 0)
    server(port=backend.port)
    wait_until(lambda: proxy.backends("state") != ["down"])
    assert proxy.ask(chat(TEXT)).status == 200
    assert proxy.metric("llm_expected_cached_tokens_total") == 0
    proxy.stop()
    assert (journal.read_text().count("cache-lost"), replay(journal).matches) == (1, 2)


def test_the_queue_holds_a_request_for_its_own_models_servers(server, route):
    gate = Gate()
    busy, idle = server(answer=gate), server(listing("other"))
    proxy = route(busy, idle, queue__limit=1)
    wires = [proxy.connect(), proxy.connect()]
    for wire in wires:
        wire.send(chat())
    wait_until(lambda: proxy.metric("held_requests") == 1 and busy.seen)
    assert proxy.ask(chat(model="other")).status == 200
    assert counts(busy, idle) == [1, 1]
    gate.open()
    assert [wire.response().status for wire in wires] == [200, 200]
    assert counts(busy, idle) == [2, 1]


# answers


@pytest.mark.parametrize("end", [STREAM_END, b""], ids=["whole", "the client leaves first"])
def test_events_pass_at_once_and_only_a_token_ends_the_prefill(server, route, journal, end):
    backend = server(answer=STREAM_HEAD + chunk(b": ping\n\n") + ROLE)
    proxy = route(backend, journal=journal)
    wire = proxy.connect()
    wire.send(chat(TEXT, stream=True))
    wire.until(b"assistant")
    assert proxy.metric("llm_first_token_seconds_count") == 0
    backend.latest.send(TOKEN)
    wire.until(b"Hi")
    assert proxy.metric("llm_first_token_seconds_count") == 1
    usage = {"prompt_tokens": 900, "prompt_tokens_details": {"cached_tokens": 512}}
    backend.latest.send(TOKEN + event(usage=usage) + end)
    wire.until(end or b"512")
    wire.socket.close()
    assert reports(proxy, journal) == ["first-token", "ended"]
    assert '"tokens":900,"cached_tokens":512' in journal.read_text()


@pytest.mark.parametrize("way", ["close", "reset", "http2"])
@pytest.mark.parametrize("begun", [False, True])
def test_a_client_that_leaves_cancels_its_request(server, route, journal, way, begun):
    backend = server(answer=lambda _: STREAM_HEAD + TOKEN if begun else b"")
    proxy, body = route(backend, journal=journal), chat_body("a" * 200_000, stream=begun)
    if way == "http2":
        peer = dial2(proxy.url)
        stream, wire = peer.begin(head(CHAT), ends=False), peer.wire
        peer.send_body(stream, body)
        peer.until(lambda: stream.body or not begun)
    else:
        wire = proxy.connect()
        wire.send(request(CHAT, body=body))
        if begun:
            wire.until(b"Hi")
    wait_until(lambda: backend.seen)
    with wire.socket:
        if way == "http2":
            peer.h2.reset_stream(stream.number)
            peer.flush()
        else:
            (wire.reset if way == "reset" else wire.socket.close)()
        has_ended(backend)
    assert reports(proxy, journal) == ["first-token"] * begun + ["ended"]


@pytest.mark.parametrize(
    "failure",
    [
        response("503 Busy"),
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (response("404 Not Found"), DEAD_STREAM, lambda _: None)
        ),
    ],
    ids=["503", "404", "error event", "close"],
)
def test_a_server_that_fails_fast_loses_its_prefix(server, route, journal, failure):
    servers = [server(), server()]
    proxy = route(*servers, journal=journal, health__max_ejected=0)
    proxy.ask(chat(TEXT))
    broken, sound = sorted(servers, key=lambda each: not each.seen)
    broken.answer = failure
    for _ in range(30):
        proxy.ask(chat(TEXT))
    assert len(sound.seen) >= 10
    told = reports(proxy, journal)
    assert told.count("ended") == len(sound.seen) + 1
    assert told.count("failed") == len(broken.seen) - 1


@pytest.mark.slow
def test_streams_without_a_token_get_their_server_ejected(server, route):
    proxy = route(server(answer=DEAD_STREAM), server())
    wait_until(lambda: proxy.ask(chat()) and proxy.backends("state") == ["ejected", "up"])


@pytest.mark.slow
def test_a_stated_timeout_applies_to_a_generation(server, route):
    assert (
        route(server(answer=lambda _: b""), proxy__response_timeout=0.1).ask(chat()).status == 504
    )


@pytest.mark.slow
def test_a_server_that_never_answers_for_its_models_is_used(server, route):
    assert route(server(lambda _: b"")).ask(chat()).status == 200


@pytest.mark.slow
def test_a_server_that_is_silent_while_it_generates_is_not_ejected(server, route):
    """Under another policy, this would count as frozen after 2 s."""
    slow, quick = server(answer=lambda _: b""), server(listing("other"))
    proxy = route(slow, quick)
    for _ in range(16):
        proxy.connect().send(chat())
        assert proxy.ask(chat(model="other")).status == 200
        assert proxy.backends("state") == ["up", "up"]
        time.sleep(0.25)


def test_a_response_is_continued_where_it_was_made(server, route):
    servers = [server(answer=response(body=b'{"id": "resp_%d"}' % n)) for n in range(3)]
    proxy = route(*servers)

    def ask(**body):
        made = proxy.ask(request("POST /v1/responses", body=json.dumps(body).encode()))
        return json.loads(made.body)["id"]

    for _ in range(8):
        first = ask(model="m", input="hello")
        assert ask(model="m", input="go on", previous_response_id=first) == first


# models


def models_of(proxy, *fields):
    listed = json.loads(proxy.ask(request("GET /v1/models", *fields)).body)
    return [each["id"] for each in listed["data"]]


def test_a_model_goes_only_to_servers_that_list_it(server, route):
    first, second = server(listing("a", "both")), server(listing("b", "both"))
    proxy = route(first, second)
    for number in range(8):
        proxy.ask(chat(str(number), "a"))
        proxy.ask(request("POST /v1/embeddings", body=b'{"model": "b", "input": "x"}'))
    assert [{json.loads(r.body)["model"] for r in s.seen} for s in (first, second)] == [
        {"a"},
        {"b"},
    ]
    assert models_of(proxy) == ["a", "b", "both"]
    assert counts(first, second) == [8, 8]


def test_a_model_is_unknown_only_until_it_is_loaded(server, route):
    proxy = route(backend := server())
    refused = proxy.ask(chat(model="new"))
    assert (refused.status, refused.get("content-type")) == (404, "application/json")
    assert json.loads(refused.body)["error"]["code"] == "model_not_found"
    backend.models = listing("m", "new")
    assert proxy.ask(chat(model="new")).status == 200


@pytest.mark.parametrize(
    "models",
    [
        response("404 Not Found"),
        response("500 Oops"),
        lambda _: None,
        listing("x", owned_by="llamacpp"),
    ],
    ids=["404", "500", "close", "any name"],
)
def test_a_server_that_may_have_any_model_gets_those_that_none_lists(server, route, models):
    strict, lenient = server(), server(models)
    proxy = route(strict, lenient)
    for model in ["m"] * 6 + ["unlisted"] * 3:
        assert proxy.ask(chat(model=model)).status == 200
    assert counts(strict, lenient) == [6, 3]


def test_servers_that_need_a_key_are_asked_with_the_clients(server, route):
    def locked(name):
        refusal = response("401 Unauthorized")
        return server(lambda r: listing(name) if r.get("authorization") == "Bearer k" else refusal)

    first, second, key = locked("a"), locked("b"), "Authorization: Bearer k"
    proxy = route(first, second)
    for model in "aaaaaabbb":
        proxy.ask(chat("hello", model, key))
    assert counts(first, second) == [6, 3]
    assert models_of(proxy, key) == ["a", "b"]
    assert proxy.ask(request("GET /v1/models")).status == 401
    assert proxy.ask(request("GET /v1/models", "Authorization: Bearer wrong")).status == 401


def locked_by(server, keys, name, **options):
    """Its `lent` has the keys with which it was asked for its list."""

    def models(asked):
        if key := asked.get("authorization"):
            origin.lent.append(key)
        return listing(name) if key and key in keys else response("401 Unauthorized")

    origin = server(models, **options)
    origin.lent = []
    return origin


def chat_with(key, model):
    return chat("hello", model, f"Authorization: {key}")


@pytest.mark.slow
def test_a_wrong_key_does_not_keep_the_lists_from_the_right_ones(server, route):
    first, second = locked_by(server, "A", "a"), locked_by(server, "B", "b")
    proxy = route(first, second)
    proxy.ask(chat_with("wrong", "a"))
    first.seen.clear(), second.seen.clear()
    wires = [proxy.connect() for _ in range(16)]
    for wire, model in zip(wires, "ab" * 8, strict=True):
        wire.send(chat_with(model.upper(), model))
    assert {wire.response().status for wire in wires} == {200}
    assert [[r.get("authorization") for r in s.seen] for s in (first, second)] == [
        ["A"] * 8,
        ["B"] * 8,
    ]


@pytest.mark.slow
def test_a_key_goes_only_where_its_request_could(server, route, monkeypatch):
    monkeypatch.setattr("lagwise_balancer.dispatcher.model_polls.INTERVAL", 0.0)
    ours, other, drained = (locked_by(server, "AB", name) for name in "aba")
    proxy = route(ours, other, drained)
    assert proxy.api("PATCH", f"/backends/{drained.name}", {"drain": True})[0] == 200
    proxy.ask(chat_with("B", "b"))
    wait_until(lambda: proxy.ask(chat_with("A", "a")) and ours.lent.count("A") > 2)
    assert (set(other.lent), drained.lent) == ({"B"}, [])


@pytest.mark.slow
def test_a_locked_server_that_restarts_is_asked_for_its_new_model(server, route):
    first, second = locked_by(server, "K", "a"), locked_by(server, "K", "b", port=free_port())
    proxy = route(first, second, health__interval=0.05, health__slow_start=0)
    proxy.ask(chat_with("K", "a"))
    second.close()
    wait_until(lambda: proxy.backends("state") == ["up", "down"])
    second = locked_by(server, "K", "a", port=second.port)
    wait_until(lambda: proxy.ask(chat_with("K", "a")) and second.seen)


@pytest.mark.slow
def test_a_model_is_not_called_unknown_while_a_server_is_starting(server, route):
    starting = server(port=free_port())
    starting.close()
    proxy = route(server(), starting, health__interval=0.05)
    wait_until(lambda: proxy.backends("state") == ["up", "down"])
    assert proxy.ask(chat(model="large")).status == 503
    server(listing("large"), port=starting.port)
    wait_until(lambda: proxy.ask(chat(model="large")).status == 200)
    assert proxy.ask(chat(model="unknown")).status == 404


@pytest.mark.slow
def test_only_a_question_about_a_model_is_answered_for_the_server(server, route):
    proxy = route(server())
    assert proxy.ask(request("POST /v1/models/load", body=b"{}")).status == 200
    assert b"model_not_found" in proxy.ask(request("GET /v1/models/unknown")).body
    wire = proxy.connect()
    wire.send(request("HEAD /v1/models/unknown", "Connection: close"))
    assert wire.rest().endswith(b"\r\n\r\n")


@pytest.mark.slow
def test_a_routes_headers_are_on_the_answers_about_models(server, start, tmp_path):
    (tmp_path / "cors.toml").write_text(
        f'format = 1\n[policy]\nname = "llm"\n[[servers]]\nurl = "{server().url}"\n'
        '[[routes]]\npath = "/v1"\npool = "default"\n'
        'response_headers = { Access-Control-Allow-Origin = "*" }\n'
    )
    proxy = start("serve", "cors.toml", "--listen", ":0", "--admin", ":0")
    for path, expected in (("/v1/models", 200), ("/v1/models/unknown", 404)):
        status, headers, _ = fetch(proxy.proxy + path)
        assert (status, headers["Access-Control-Allow-Origin"]) == (expected, "*")


@pytest.mark.slow
def test_models_are_checked_only_while_the_policy_reads_prompts(server, serve):
    proxy = serve(server())
    for policy, status in (("rr", 200), ("llm", 404), ("own-count", 200)):
        assert proxy.api("PUT", "/policy", {"name": policy})[0] == 200
        assert proxy.ask(chat(model="unknown")).status == status


# privacy, and the whole command


def test_no_prompt_text_is_written_anywhere(server, route, tmp_path, journal, caplog):
    caplog.set_level(logging.DEBUG)
    backend, log, text = server(), tmp_path / "access.log", "CANARY " * 200
    proxy = route(backend, journal=journal, proxy__access_log=str(log))
    asked = [chat(text), chat(text * 200), request(CHAT, body=chat_body(text)[:-9])]
    asked.append(request(CHAT, "Transfer-Encoding: chunked") + text.encode() + b"\r\n")
    answers = [proxy.ask(each) for each in asked]
    for backend.answer in (lambda _: None, text.encode() + b"\r\n\r\n"):
        answers.append(proxy.ask(chat(text)))
    assert [each.status for each in answers] == [200, 200, 200, 400, 502, 502]
    written = [fetch(proxy.admin + path)[2].decode() for path in ("/metrics", "/backends")]
    proxy.stop()
    written += [log.read_text(), journal.read_text(), caplog.text, repr(answers)]
    assert all(written)
    assert "CANARY" not in "".join(written)


@pytest.mark.slow
def test_several_pools_in_several_processes(server, start, tmp_path):
    plain, servers = server(), [server(), server(), server(listing("other"))]
    (tmp_path / "pools.toml").write_text(
        f'format = 1\n[[servers]]\nurl = "{plain.url}"\n'
        '[pools.chat.policy]\nname = "llm"\n'
        + "".join(f'[[pools.chat.servers]]\nurl = "{each.url}"\n' for each in servers)
        + '[[routes]]\npath = "/v1"\npool = "chat"\n'
    )
    proxy = start("serve", "pools.toml", "--processes", 2, "--listen", ":0", "--admin", ":0")
    url = proxy.proxy + "/v1/chat/completions"

    def wait_until_both_know(tokens):  # the metric is their mean
        wait_until(lambda: metric(proxy.admin, "lagwise_llm_picture_tokens") >= tokens)

    for turn in range(1, 13):
        assert fetch(url, "POST", chat_body(TEXT * turn))[0] == 200
        wait_until_both_know(len(TEXT * turn) // 512 * 128)
    assert sorted(counts(*servers[:2])) == [0, 12]
    assert fetch(url, "POST", chat_body(model="unknown"))[0] == 404
    assert fetch(proxy.proxy + "/completions", "POST", chat_body(model="unknown"))[0] == 200
    assert counts(plain, servers[2]) == [1, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:deprecated")  # the completions API
def test_the_openai_package_works_in_front_of_workers(start):
    try:
        import openai
    except ImportError:
        lacking("the openai package")
    urls = start("worker", "--discipline", "batching", "--listen", ":0", "--count", 2).workers
    backends = [each for url in urls for each in ("--backend", url)]
    proxy = start("serve", "--policy", "llm", *backends, "--listen", ":0", "--admin", ":0")
    text, messages = " tok" * 5, [{"role": "user", "content": TEXT}]
    asked = {"model": "lagwise", "messages": messages, "max_tokens": 5}
    with openai.OpenAI(base_url=f"{proxy.proxy}/v1", api_key="none", max_retries=0) as client:
        chats = client.chat.completions
        assert chats.create(**asked).choices[0].message.content == text
        for _ in range(4):
            messages += [{"role": "assistant", "content": text}, {"role": "user", "content": TEXT}]
            *chunks, last = chats.create(
                **asked, stream=True, stream_options={"include_usage": True}
            )
            assert "".join(each.choices[0].delta.content for each in chunks) == text
            # All but the new turn, a token being 4 bytes, less a block that was not full.
            cached = last.usage.prompt_tokens_details.cached_tokens
            assert cached >= (len(messages) // 2) * len(TEXT) // 4 - 128
        made = client.completions.create(model="lagwise", prompt=[1, 2, 3], max_tokens=5)
        assert made.choices[0].text == text
        with client.responses.stream(model="lagwise", input=TEXT, max_output_tokens=5) as stream:
            assert stream.get_final_response().output_text == text
        assert [each.id for each in client.models.list()] == ["lagwise"]
        with pytest.raises(openai.NotFoundError) as refusal:
            chats.create(**asked | {"model": "unknown"})
        assert refusal.value.code == "model_not_found"
        with chats.create(**asked | {"max_tokens": 10_000}, stream=True) as stream:
            next(stream)
    cancelled = "lagwise_worker_cancelled_jobs_total"
    wait_until(lambda: sum(metric(url, cancelled) for url in urls) == 1)
