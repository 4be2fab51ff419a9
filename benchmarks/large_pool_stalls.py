"""The longest gap in a steady stream of requests, beside health checks and the admin pages.

One client sends a request a millisecond after each response. Needs nginx on the path. Every backend
is the same nginx, under an address of its own in 127.0.0.0/8, so this runs on Linux only.
"""

import argparse
import http.client
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Event

from benchmarks import harness
from lagwise_balancer.common.compiled import is_compiled

MAX_GAP = 0.05
PAUSE = 0.001
PAGES = ("/metrics", "/status", "/backends")
NGINX = """
user root; daemon off; master_process off; pid {{folder}}/pid; error_log stderr crit;
events {{ worker_connections 16000; }}
http {{ access_log off; {temporary} server {{ {listen} return 200 "ok"; }} }}
"""


def hosts(count: int) -> list[str]:
    return [f"127.0.{number // 250}.{number % 250 + 1}" for number in range(count)]


def backends(count: int, port: int) -> harness.ServerContext:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = NGINX.format(
        temporary=" ".join(f"{kind}_temp_path {{folder}}/{kind};" for kind in kinds),
        listen="\n".join(f"listen {host}:{port};" for host in reversed(hosts(count))),
    )
    command = ("nginx", "-e", "stderr", "-c", "{folder}/config")
    return harness.running(port, harness.OTHER_CORES, config, *command)


def scenario(count: int, port: int, pools: int, health: str) -> str:
    """The top-level pool takes the requests. The backends are dealt out among all pools."""
    tables = []
    for number in range(pools):
        urls = (f"http://{host}:{port}" for host in hosts(count)[number::pools])
        servers = ",\n".join(f'{{ rate = 1, url = "{url}" }}' for url in urls)
        tables.append(f"[pools.p{number}]" if number else "")
        tables.append(f'feedback.source = "response"\n{health}\nservers = [{servers}]')
    tables += [f'[[routes]]\npath = "/p{n}"\npool = "p{n}"' for n in range(1, pools)]
    return "\n".join(tables)


@contextmanager
def dispatcher(text: str, python: str) -> Iterator[tuple[int, int]]:
    port, admin = harness.free_ports(2)
    command = [python, "-P", "-m", "lagwise", "serve", "{folder}/config"]
    command += ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin}"]
    with harness.running(port, harness.PROXY_CORE, text, *command):
        get(admin, "/healthz")
        get(port, "/")
        yield port, admin


def get(port: int, path: str) -> None:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        ask(connection, path)


def ask(connection: http.client.HTTPConnection, path: str) -> None:
    connection.request("GET", path)
    response = connection.getresponse()
    while response.read(65536):
        pass
    if response.status != 200:
        sys.exit(f"{path} gave status {response.status}")


def longest_gap(port: int, seconds: float) -> float:
    longest, end = 0.0, time.monotonic() + seconds
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        while (sent := time.monotonic()) < end:
            ask(connection, "/")
            longest = max(longest, time.monotonic() - sent)
            time.sleep(PAUSE)
    return longest


def poll(admin: int, page: str, stop: Event) -> float:
    """Returns the longest time that the page took."""
    longest = 0.0
    while not stop.wait(0.2):
        began = time.monotonic()
        get(admin, page)
        longest = max(longest, time.monotonic() - began)
    return longest


def gaps(port: int, admin: int, seconds: float, pages: tuple[str, ...]) -> Iterator[float]:
    yield (gap := longest_gap(port, seconds))
    print(f"  checks alone: {1000 * gap:.1f} ms", flush=True)
    for page in pages:
        with ThreadPoolExecutor(1) as thread:
            polling = thread.submit(poll, admin, page, stop := Event())
            try:
                yield (gap := longest_gap(port, seconds))
            finally:
                stop.set()
        print(f"  {page}: {1000 * gap:.1f} ms; the page took {polling.result():.2f} s", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backends", type=int, default=5000)
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--python", default=sys.executable, help="that of another build")
    options = parser.parse_args()
    os.sched_setaffinity(0, harness.OTHER_CORES)
    count, (backend_port,) = options.backends, harness.free_ports(1)
    print(
        f"Longest gaps, {count:,} backends; core {'compiled' if is_compiled() else 'interpreted'}"
    )
    longest = 0.0
    with backends(count, backend_port):
        for name, pools, health, pages in (
            ("One pool", 1, "", PAGES),
            ("One pool, with health.path", 1, 'health.path = "/"', ()),
            ("256 pools", min(256, count), "", PAGES[:2]),
        ):
            print(name, flush=True)
            text = scenario(count, backend_port, pools, health)
            with dispatcher(text, options.python) as (port, admin):
                longest = max(longest, *gaps(port, admin, options.seconds, pages))
    print(f"Target {1000 * MAX_GAP:g} ms: {'MISSED' if longest > MAX_GAP else 'met'}")
    return int(longest > MAX_GAP)


if __name__ == "__main__":
    sys.exit(main())
