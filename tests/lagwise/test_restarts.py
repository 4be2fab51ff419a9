"""`serve --processes`, when one of the processes dies."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest

from lagwise.processes.member import MAX_RESTARTS
from lagwise.study import DEMO
from tests.support.processes import (
    FREE_PORTS,
    any_alive,
    children_of,
    fetch,
    lagwise_json,
    metric,
    wait_until,
)
from tests.support.wire import GET, dial, response

pytestmark = pytest.mark.slow


def restarted(service, times):
    wait_until(lambda: service.log().count(": restarted") == times, 60)


def kill(processes):
    for process in processes:
        process.kill()
    wait_until(lambda: not any_alive(processes))


def send_requests(url, count=30):
    clients = [dial(url) for _ in range(count)]
    for client in clients:
        client.send(GET)
    return clients


def statuses(clients):
    found = set()
    for client in clients:
        with client.socket:
            client.socket.settimeout(60)
            found.add(client.response().status)
    return found


@pytest.mark.parametrize("victims", [1, 2])
def test_a_new_process_has_the_latest_reload_and_the_admin_apis_changes(
    start, origin, tmp_path, victims
):
    removed, drained, added = (origin(response(body=name)) for name in (b"r", b"d", b"a"))
    file, own = tmp_path / "s.toml", "tests.support.own_policies:Last"
    pool = "".join(f"[[servers]]\nrate = 1\nurl = '{each.url}'\n" for each in (removed, drained))
    file.write_text(f"policy = '{own}'\nfeedback.source = 'response'\n{pool}")
    path = {"PYTHONPATH": ":".join(sys.path)}
    group = start("serve", file, "--processes", 2, *FREE_PORTS, env=path)
    admin = group.admin
    file.write_text(f"policy = 'rnd'\nproxy.access_log = 'log'\nfeedback.source='response'\n{pool}")
    group.process.send_signal(signal.SIGHUP)
    wait_until(lambda: metric(admin, "lagwise_reloads_total", result="ok"))
    assert fetch(f"{admin}/backends", "POST", {"url": added.url})[0] == 201
    assert fetch(f"{admin}/backends/{removed.name}", "DELETE")[0] == 200
    assert fetch(f"{admin}/backends/{drained.name}", "PATCH", {"drain": True})[0] == 200
    assert fetch(f"{admin}/policy", "PUT", {"name": "rr"})[0] == 200

    kill(children_of(group.process)[:victims])
    restarted(group, victims)
    assert {fetch(group.proxy)[2] for _ in range(40)} == {b"a"}
    assert metric(admin, "lagwise_policy_info") == metric(admin, "lagwise_policy_info", policy="rr")
    assert metric(admin, "lagwise_process_restarts_total") == victims
    assert fetch(f"{admin}/policy", "PUT", {"name": own})[0] == 200
    assert group.stop() == 0
    assert (tmp_path / "log").read_text().count("\n") == 40


def test_connections_wait_for_the_new_process_and_a_change_meanwhile_reaches_it(start, origin):
    first, second = origin(), origin(response(body=b"second"))
    group = start("serve", "--backend", first.url, "--processes", 2, *FREE_PORTS)
    victim = children_of(group.process)[0]
    victim.suspend()
    wait_until(lambda: victim.status() == psutil.STATUS_STOPPED)
    queued = send_requests(group.proxy)
    kill([victim])
    later = send_requests(group.proxy)
    assert [fetch(f"{group.admin}/{path}")[0] for path in ("healthz", "readyz")] == [200, 200]
    assert fetch(f"{group.admin}/backends", "POST", {"url": second.url})[0] == 201
    assert fetch(f"{group.admin}/backends/{first.name}", "DELETE")[0] == 200
    assert statuses(queued + later) == {200}
    assert {fetch(group.proxy)[2] for _ in range(30)} == {b"second"}


def test_a_shutdown_serves_the_connections_that_wait_for_a_new_process(start, origin):
    group = start("serve", "--backend", origin().url, "--processes", 2, *FREE_PORTS)
    kill(children_of(group.process))
    waiting = send_requests(group.proxy)
    group.process.terminate()
    assert statuses(waiting) == {200}
    assert group.process.wait(20) == 0


def test_so_does_one_that_begins_just_before_the_deaths_can_be_seen(start, origin):
    group = start("serve", "--backend", origin().url, "--processes", 2, *FREE_PORTS)
    members = children_of(group.process)
    for member in members:
        member.suspend()
    wait_until(lambda: all(each.status() == psutil.STATUS_STOPPED for each in members))
    waiting = send_requests(group.proxy)
    group.process.terminate()
    time.sleep(0.1)
    kill(members)
    assert statuses(waiting) == {200}
    assert group.process.wait(20) == 0


def test_counters_do_not_fall_and_journals_are_kept(start, origin, tmp_path):
    options = ("--processes", 2, "--journal", "j.jsonl", *FREE_PORTS)
    group = start("serve", "--backend", origin().url, *options)
    (tmp_path / "j-restart-1.jsonl").write_text("from an earlier run")

    def counts():
        names = ("lagwise_requests_total", "lagwise_response_seconds_count")
        return {metric(group.admin, name) for name in names}

    def decisions():
        return sum(each.read_text().count('"decision"') for each in tmp_path.iterdir())

    for total in (30, 60):
        assert statuses(send_requests(group.proxy)) == {200}
        wait_until(lambda: counts() == {total} and decisions() == total)  # noqa: B023
        kill([min(children_of(group.process), key=psutil.Process.create_time)])
        assert counts() == {total}
        restarted(group, total // 30)
        assert counts() == {total}
    assert group.stop() == 0
    assert (tmp_path / "j-restart-1.jsonl").read_text() == "from an earlier run"
    names = ("j", "j-2", "j-restart-2", "j-2-restart-1")
    assert sum(lagwise_json("replay", tmp_path / f"{n}.jsonl")["matches"] for n in names) == 60


def test_a_process_can_be_restarted_with_an_empty_pool(start, origin):
    backend = origin()
    group = start("serve", "--backend", backend.url, "--processes", 2, *FREE_PORTS)
    assert fetch(f"{group.admin}/backends/{backend.name}", "DELETE")[0] == 200
    kill(children_of(group.process))
    restarted(group, 2)
    assert fetch(group.proxy)[0] == 503
    assert fetch(f"{group.admin}/backends", "POST", {"url": backend.url})[0] == 201
    wait_until(lambda: fetch(group.proxy)[0] == 200)


@pytest.mark.parametrize("command", ["serve", "up"])
def test_a_crash_loop_ends_the_service(start, origin, tmp_path, command):
    (tmp_path / "logs").mkdir()
    own = {
        "serve": ("--backend", origin().url, "--processes", 2),
        "up": (DEMO, "--policy", "rr", "--set", "dispatcher.count=2"),
    }
    log = f"--set=proxy.access_log='{tmp_path}/logs/log'"
    group = start(command, *own[command], log, *FREE_PORTS)
    processes = children_of(group.process)
    (tmp_path / "logs").rename(tmp_path / "moved")  # so no new process can open its log
    kill([max(processes, key=psutil.Process.create_time)])
    assert group.process.wait(120) == 1
    assert f"after {MAX_RESTARTS} restarts in a row" in group.log()
    assert "cannot be opened as a log" in group.log()
    assert not any_alive(processes)


def test_where_reuseport_does_not_balance_every_process_accepts_from_one_socket(origin):
    as_on_macos = (
        "from lagwise.processes import member; member.REUSEPORT_BALANCES = False\n"
        "from lagwise.cli import main; main()"
    )
    command = [sys.executable, "-c", as_on_macos, "serve", "--backend", origin().url]
    command += ["--processes", "2", "--json", *FREE_PORTS]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            proxy = json.loads(process.stdout.readline())["proxy"]
            for member in children_of(process):
                member.suspend()
                try:
                    wait_until(lambda: member.status() == psutil.STATUS_STOPPED)  # noqa: B023
                    assert {fetch(proxy)[0] for _ in range(20)} == {200}
                finally:
                    member.resume()
            process.terminate()
            assert process.wait(20) == 0
        finally:
            process.kill()
