"""The policy `hash`, on real sockets."""

import pytest

from lagwise_balancer.dispatcher.journal.replay import replay
from lagwise_loadgen.driver import Target
from tests.support.affinity import accept, left_waiting, replays, served, upgraded
from tests.support.processes import FREE_PORTS, fetch, metric, wait_until
from tests.support.studies import study
from tests.support.wire import dial, request

USERS = [f"user-{number}" for number in range(60)]  # all miss one of 3 servers once in 10^10 runs
BY_USER = {"policy": "hash", "policy__key": "header:User"}


def mapping(proxy):
    client = proxy.connect()
    return {user: served(client, f"User: {user}") for user in USERS}


def test_replicas_agree_and_only_the_keys_of_a_missing_server_move(backends, serve, tmp_path):
    a, b, c = backends.values()
    one = serve(a, b, c, **BY_USER, journal=tmp_path / "j", health__slow_start=0)
    before = mapping(one)
    assert {*before.values()} == {*backends}
    assert mapping(serve(c, a, b, **BY_USER)) == before

    one.api("DELETE", f"/backends/{a.name}")
    after = mapping(one)
    assert {before[user] for user in USERS if after[user] != before[user]} == {a.name}
    one.api("POST", "/backends", {"url": a.url})
    assert mapping(one) == before

    a.close()  # a retry, and then its health, lead to the same servers as its removal did
    assert mapping(one) == after
    assert replays(one, tmp_path / "j") > 4 * len(USERS)
    assert "user-" not in (tmp_path / "j").read_text()


@pytest.mark.parametrize(
    ("key", "one_way", "another_way"),
    [
        ("header:uSer", ("GET /a", "User: {}"), ("GET /b?c", "USER:  {} ")),
        ("cookie:u", ("GET /a", "Cookie: u={}"), ("GET /", "Cookie: xu=1", "Cookie: a=b; u={}")),
        ("query:u", ("GET /a?u={}-",), ("GET /b?xu=1&%75={}%2D&u=2",)),
        ("path", ("GET /{}",), ("GET /{}?a=b", "User: x")),
    ],
)
def test_only_the_named_part_is_the_key(backends, serve, key, one_way, another_way):
    client = serve(*backends.values(), policy="hash", policy__key=key).connect()
    found = [
        [client.ask(request(*(part.format(user) for part in way))).body for user in USERS[:40]]
        for way in (one_way, another_way)
    ]
    assert found[0] == found[1]
    assert len({*found[0]}) > 1


def test_a_client_keeps_its_server_over_new_connections(backends, serve):
    proxy = serve(*backends.values(), policy="hash", policy__key="client")
    assert len({served(proxy.connect(), line=f"GET /{user}") for user in USERS[:12]}) == 1


def test_the_load_driver_puts_a_key_where_each_source_looks(backends, serve):
    """Its requests reach the servers that the simulator's picker gives the same jobs."""
    servers = [{"rate": 1, "url": each.url} for each in backends.values()]
    for key in ("header:User", "header:Host", "cookie:u", "query:a&b", "path"):
        case = study("hash", servers=servers, policy__key=key, workload__keys={"count": 99})
        proxy = serve(*backends.values(), policy="hash", policy__key=key)
        client, target = proxy.connect(), Target(f"{proxy.url}/?x=1")
        target.follow(case.system, case.workload.key_source("hash"))
        picker, stream = case.picker(case.policies[0]), case.workload.stream(1)
        for job in (stream.next() for _ in range(15)):
            expected = [*backends][picker.choose(0.0, job)]
            assert client.ask(target.request(job)).body.decode() == expected


def test_a_busy_key_overflows_and_keyless_requests_avoid_its_server(backends, serve):
    proxy = serve(*backends.values(), **BY_USER, policy__min_bound=2)
    client = proxy.connect()
    home = backends[served(client, "User: hot")]
    for waiting in (1, 2):
        left_waiting(proxy, "User: hot")
        wait_until(lambda: len(home.seen) == 1 + waiting)  # noqa: B023
    assert home.name not in {served(client, "User: hot") for _ in range(5)}
    assert home.name not in {served(client) for _ in range(3)}
    home.gate.open()
    proxy.settles()
    assert served(client, "User: hot") == home.name


def test_under_a_fixed_limit_a_key_takes_a_server_with_room_or_waits(backends, serve, tmp_path):
    proxy = serve(*backends.values(), **BY_USER, queue__limit=1, journal=tmp_path / "j")
    clients = [left_waiting(proxy, "User: hot") for _ in range(4)]
    wait_until(lambda: proxy.metric("held_requests") == 1)
    assert proxy.backends("in_flight") == [1, 1, 1]
    for backend in backends.values():
        backend.gate.open()
    assert [client.response().status for client in clients] == [200] * 4
    assert replays(proxy, tmp_path / "j") == 4


def test_streams_with_one_key_share_a_server(origin, serve):
    proxy = serve(*(origin(script=accept) for _ in range(3)), **BY_USER)
    for _ in range(9):
        assert upgraded(proxy, "User: a").startswith("HTTP/1.1 101")
    assert sorted(proxy.backends("idle_streams")) == [0, 0, 9]


@pytest.mark.slow
def test_two_processes_agree_and_count_each_others_requests(backends, start, tmp_path):
    options = ("--policy=hash", "--set=policy.key=header:User", "--set=policy.min_bound=2")

    def replica(order, hash_seed, *more):
        urls = [f"--backend={each.url}" for each in order]
        return start(
            "serve", *urls, *options, *FREE_PORTS, *more, env={"PYTHONHASHSEED": hash_seed}
        )

    def ask(service, user):
        return fetch(service.proxy, headers={"User": user})[2].decode()

    a, b, c = backends.values()
    one = replica([a, b, c], "1")
    other = replica([c, a, b], "2", f"--peer={one.admin}", f"--journal={tmp_path / 'j'}")
    homes = [ask(one, user) for user in USERS]
    home = backends[ask(one, "hot")]

    def wait_for_peer_jobs(jobs):
        wait_until(lambda: metric(other.admin, "lagwise_peer_jobs") == jobs)

    clients = [dial(one.proxy) for _ in range(2)]
    for client in clients:
        client.send(request("GET /wait", "User: hot"))
    wait_for_peer_jobs(2)
    # Only its first decision trusts the report in full. Later ones weigh the report's delay against
    # the response time, and these backends answer sooner than a report arrives.
    assert ask(other, "hot") != home.name
    home.gate.open()
    assert [client.response().body.decode() for client in clients] == [home.name] * 2
    for client in clients:
        client.socket.close()
    wait_for_peer_jobs(0)
    assert ask(other, "hot") == home.name
    assert [ask(other, user) for user in USERS] == homes
    other.stop()
    replayed = replay(tmp_path / "j")
    assert replayed.matches == replayed.decisions > len(USERS)
