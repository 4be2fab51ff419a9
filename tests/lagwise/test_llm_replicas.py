"""`serve --policy llm` as several replicas and processes, in front of modelled servers."""

import base64
import contextlib
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from lagwise_balancer.dispatcher.journal.replay import replay
from tests.support.gauged_servers import GaugedServer, chat, chat_body, words
from tests.support.processes import FREE_PORTS, children_of, fetch, metric, page, wait_until
from tests.support.programs import free_port
from tests.support.sites import pool
from tests.support.wire import Origin, dial

pytestmark = pytest.mark.slow
BLOCKS, BLOCK_TOKENS = 8, 128  # of a chat's first turn
WORKERS = ("worker", "--discipline=batching", "--listen=127.0.0.1:0", "--count=3", "--rate=1e6")


class Relay(Origin):
    """Stands in front of an admin port, and keeps all that comes from there."""

    def __init__(self, admin):
        self.heard = bytearray()
        self._admin = admin
        super().__init__(script=self._relay)

    def _relay(self, client):
        def forward():
            with contextlib.suppress(OSError):
                while data := client.receive():
                    server.send(data)
                server.socket.shutdown(socket.SHUT_RDWR)

        server = dial(self._admin)
        with server.socket:
            threading.Thread(target=forward, daemon=True).start()
            while data := server.receive():
                self.heard += data
                client.send(data)


def ask(service, *turns):
    """The server that answered, and the tokens that it had cached."""
    body = chat_body(*turns, model="lagwise", stream=False, max_tokens=1)
    status, headers, answer = fetch(f"{service.proxy}/v1/chat/completions", "POST", body)
    assert status == 200, answer
    usage = json.loads(answer)["usage"]
    return headers["Lagwise-Server"], usage["prompt_tokens_details"]["cached_tokens"]


def knows_of(service, chats, **labels):
    """A group shows the mean of its processes."""
    tokens = chats * BLOCKS * BLOCK_TOKENS
    wait_until(lambda: metric(service.admin, "lagwise_llm_picture_tokens", **labels) > tokens - 1)


def assert_all_replay(folder, decisions):
    replays = [replay(each) for each in folder.glob("journal*")]
    assert [each.first_mismatch_line for each in replays] == [None] * len(replays)
    assert sum(each.matches for each in replays) == decisions


def test_chats_keep_their_servers_across_processes_replicas_and_restarts(start, tmp_path):
    admins = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    shared = ["serve", "--policy=llm", "--listen=:0", *(f"--peer=http://{a}" for a in admins)]
    shared += [f"--backend={url}" for url in start(*WORKERS).workers]

    def replica(number, name, *more):
        return start(*shared, f"--admin={admins[number]}", f"--journal=journal-{name}", *more)

    def continues(service, chats):
        for n in chats:
            assert ask(service, words(n, BLOCKS), "And?") == (homes[n], BLOCKS * BLOCK_TOKENS)

    single = replica(0, "single")
    homes = [ask(single, words(n, BLOCKS))[0] for n in range(6)]
    group = replica(1, "group", "--processes=2")  # it joins late, and gives up its own key
    knows_of(group, 6)
    homes += [ask(group, words(n, BLOCKS))[0] for n in range(6, 12)]
    for service in (single, group):
        knows_of(service, 12)
        continues(service, range(12))
    assert len(set(homes)) > 1
    assert metric(group.admin, "lagwise_llm_reported_cached_tokens_total") == 12 * 1024
    merged = json.loads(page(f"{group.admin}/status"))["llm"]
    assert sum(each["picture_tokens"] for each in merged) == 12 * 1024

    assert single.stop() == 0
    single = replica(0, "again")  # the group has continued every chat, and so can tell of it
    knows_of(single, 12)
    continues(single, range(12))
    decided = 12 + 3 * 12

    wait_until(lambda: sum(replay(each).decisions for each in tmp_path.glob("journal*")) == decided)
    children_of(group.process)[0].kill()
    wait_until(lambda: "restarted" in group.log())
    knows_of(group, 12)
    continues(group, range(12))
    for service in (single, group):
        assert service.stop() == 0
        assert "Traceback" not in service.log(), service.log()
    assert_all_replay(tmp_path, decided + 12)


def test_pools_share_their_prompts_apart(start, running, tmp_path):
    servers = [running(GaugedServer()) for _ in range(3)]
    text = "".join(pool(name, *servers, keys="policy = 'llm'") for name in "ab")
    (tmp_path / "site.toml").write_text(text + pool("plain", *servers))
    first = start("serve", "site.toml", *FREE_PORTS)
    second = start("serve", "site.toml", *FREE_PORTS, f"--peer={first.admin}")

    def served_by(service, name, *turns):
        wire = dial(service.proxy)
        with wire.socket:
            return wire.ask(chat(*turns, prefix=f"/{name}")).get("served-by")

    chats = [(name, words(n, BLOCKS)) for name, count in (("a", 6), ("b", 4)) for n in range(count)]
    homes = [served_by(first, *each) for each in chats]
    knows_of(second, 10)
    known = [metric(second.admin, "lagwise_llm_picture_tokens", pool=name) for name in "ab"]
    assert known == [6 * 1024, 4 * 1024]
    assert [served_by(second, *each, "And?") for each in chats] == homes
    assert "llm" not in json.loads(page(f"{second.admin}/status?pool=plain"))


def test_no_text_of_a_request_is_kept_or_shared_and_busy_journals_replay(start, running, tmp_path):
    canary, token = "CanaryInTheCoalMine", "the-shared-token"
    workers = start(*WORKERS, "--step-time=0.001").workers
    admins = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    relays = [running(Relay(f"http://{each}")) for each in admins]
    services = [
        start(
            *("serve", "--policy=llm", "--listen=:0", f"--admin={admins[n]}"),
            *(f"--backend={url}" for url in workers),
            *(f"--peer={relays[1 - n].url}", f"--journal=journal-{n}"),
            f"--set=proxy.access_log=access-{n}",
            env={"LAGWISE_TOKEN": token},
        )
        for n in range(2)
    ]
    wait_until(lambda: all(metric(each.admin, "lagwise_peer_up") for each in services))

    def converse(number):
        text, common = f"{canary} {words(number % 5, 3)} {canary * 60}", {"model": "lagwise"}
        tools = [{"type": "function", "function": {"name": canary}}]
        asked = [
            ("chat/completions", chat_body(text, **common, tools=tools, max_tokens=4), 200),
            ("completions", {**common, "prompt": text, "max_tokens": 2, "user": canary}, 200),
            ("responses", {**common, "input": text, "max_output_tokens": 16}, 200),
            ("chat/completions", chat_body(text, **common)[:-2], 400),
            ("chat/completions", {**common, "messages": [text]}, 400),
            ("chat/completions", chat_body(text, model=canary), 404),
        ]
        for step, (path, body, status) in enumerate(asked):
            url = f"{services[(number + step) % 2].proxy}/v1/{path}"
            assert fetch(url, "POST", body)[0] == status

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(converse, range(12)))
    wait_until(lambda: all(b'"prompts"' in each.heard for each in relays))
    seen, key = [], {"Authorization": f"Bearer {token}"}
    for service in services:
        for path in ("", "status", "metrics", "targets", "pools", "backends", "policy"):
            status, _, body = fetch(f"{service.admin}/{path}", headers=key)
            assert status == 200
            seen.append(body)
        assert service.stop() == 0
        seen.append(service.log().encode())
    files = [*tmp_path.iterdir()]
    assert len(files) == 4
    seen += [*(each.read_bytes() for each in files), *(each.heard for each in relays)]
    plain = canary.encode()
    for secret in (plain, plain.hex().encode(), base64.b64encode(plain[:18]), token.encode()):
        assert not any(secret in each for each in seen)
    assert not any(b'"secret"' in each or b"resp_" in each for each in seen)
    lines = (tmp_path / "journal-0").read_text().splitlines()
    events = {json.loads(line).get("event") for line in lines}
    assert events >= {"first-token", "ended", "peer-prompt", "peer-queue", "cache-size", "poll"}
    assert_all_replay(tmp_path, 12 * 5)
