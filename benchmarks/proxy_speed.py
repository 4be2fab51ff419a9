"""Lagwise's proxy against its peers: the peak rate for each shape of traffic, and latency.

Needs wrk, nginx, openssl and the chosen peers on the path. Envoy is in the `bench` extra.
"""

import argparse
import gc
import os
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import uvloop

from benchmarks import harness
from lagwise_balancer.common.compiled import is_compiled
from lagwise_balancer.model.job import Job
from lagwise_loadgen.driver import Target, drive

PEERS = ["HAProxy", "nginx", "Envoy", "Caddy"]
FIXED_RATE = 1000
BROWSER = (
    "Connection: keep-alive",
    'sec-ch-ua: "Chromium";v="130", "Google Chrome";v="130", "Not?A_Brand";v="99"',
    "sec-ch-ua-mobile: ?0",
    'sec-ch-ua-platform: "Linux"',
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)"
    " Chrome/130.0.0.0 Safari/537.36",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Sec-Fetch-Site: same-origin",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Dest: document",
    "Referer: https://shop.example.com/products?page=2",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.9",
    f"Cookie: session={'5f3a' * 16}; csrftoken={'Zk9x' * 16}; _ga=GA1.2.1234567890.1700000000;"
    f" theme=dark; consent={'a1B2' * 24}",
)

Figures = dict[str, float]


@dataclass(frozen=True)
class Shape:
    title: str
    target: float = 0.0  # for our rate over HAProxy's
    backends: int = 4
    path: str = "/"
    headers: tuple[str, ...] = ()
    upload: int = 0  # bytes, as is the next
    download: int = 0
    tls: bool = False


SHAPES = {
    "tiny": Shape("Tiny requests", 0.9),
    "browser": Shape("A browser's headers", 0.85, path="/products/42?ref=home", headers=BROWSER),
    "post": Shape("4 kB POST", 1.0, upload=4000),
    "large": Shape("100 kB response", 1.0, path="/large", download=100_000),
    "connect": Shape("A new connection for each request", 0.9, headers=("Connection: close",)),
    "100": Shape("100 backends", 0.85, backends=100),
    "500": Shape("500 backends", 0.8, backends=500),
    "tls": Shape("Tiny requests over TLS", tls=True),
    "latency": Shape(f"Latency at {FIXED_RATE} tiny requests a second"),
}


def peak(
    server: harness.ServerProcess, seconds: int, url: str = "", options: Sequence[str] = ()
) -> Figures:
    before = server.cpu_seconds()
    with harness.wrk(url or server.url, seconds, options=options) as loads:
        pass
    (load,) = loads
    if load.errors:
        sys.exit(f"{load.errors} of {load.requests} requests failed")
    if not load.requests:
        sys.exit("no request was answered in a whole turn; is the machine busy?")
    cpu = (server.cpu_seconds() - before) / load.requests
    return {"requests/s": load.per_second, "CPU µs": 1e6 * cpu}


def latency(server: harness.ServerProcess, seconds: int) -> Figures:
    """wrk cannot send at a fixed rate, so this uses our driver and subtracts its lateness."""
    jobs = [Job(index, index / FIXED_RATE, 1.0, 1.0) for index in range(seconds * FIXED_RATE)]
    outcomes = uvloop.run(drive(jobs, Target(server.url), 1.0, 10.0, lambda: None))
    times = [each.response - each.lateness for each in outcomes if each.response is not None]
    if len(times) < len(jobs):
        sys.exit(f"{len(jobs) - len(times)} of {len(jobs)} requests failed")
    cuts = statistics.quantiles(times, n=100)
    return {"p50 µs": 1e6 * cuts[49], "p99 µs": 1e6 * cuts[98]}


def make_certificate(folder: Path) -> Path:
    pem = folder / "localhost.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    subprocess.run([*command.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True)
    return pem


def wrk_options(shape: Shape, folder: Path) -> list[str]:
    options = [f"--header={header}" for header in shape.headers]
    if shape.upload:
        script = folder / "post.lua"
        script.write_text(f'wrk.method = "POST"\nwrk.body = string.rep("x", {shape.upload})\n')
        options.append(f"--script={script}")
    return options


@contextmanager
def contenders(
    shape: Shape, names: Sequence[str], seconds: int
) -> Iterator[dict[str, Callable[[], Figures]]]:
    """Starts the backends and the proxies, and gives for each a function that measures it once."""
    with ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory()))
        (folder / "large").write_bytes(b"x" * shape.download)
        certificate = make_certificate(folder) if shape.tls else None
        conditions = harness.Conditions(certificate, large_bodies=shape.download > 0)
        ports, options = harness.free_ports(shape.backends), wrk_options(shape, folder)
        files = folder if shape.download else None
        direct = running.enter_context(harness.backends(ports, files=files))
        measures: dict[str, Callable[[], Figures]] = {}
        for name in names:
            if shape.tls and name in ("Caddy", "direct"):
                continue
            server = direct
            if name != "direct":
                server = running.enter_context(harness.proxy(name, ports, conditions=conditions))
            url = f"{'https' if shape.tls else 'http'}://127.0.0.1:{server.port}{shape.path}"
            if shape is SHAPES["latency"]:
                measures[name] = partial(latency, server, seconds)
            else:
                measures[name] = partial(peak, server, seconds, url, options)
        yield measures


def take_turns(measures: dict[str, Callable[[], Figures]], rounds: int) -> dict[str, list[Figures]]:
    """The order is reversed in every other round, so that a drift affects all alike."""
    for measure in measures.values():
        measure()  # opens its connections to the backends
    results: dict[str, list[Figures]] = defaultdict(list)
    for number in range(rounds):
        for name in reversed(measures) if number % 2 else measures:
            results[name].append(measures[name]())
    return results


def report(shape: Shape, results: dict[str, list[Figures]]) -> bool:
    """Returns whether the target was missed."""
    print(f"\n{shape.title}")
    missed = False
    for name, rounds in results.items():
        cells = [
            f"{statistics.median(each[key] for each in rounds):9,.1f} {key}" for key in rounds[0]
        ]
        if name in PEERS and "requests/s" in rounds[0]:
            pairs = zip(results["Lagwise"], rounds, strict=True)
            ratios = [ours["requests/s"] / theirs["requests/s"] for ours, theirs in pairs]
            ratio = statistics.median(ratios)
            cells.append(f"  Lagwise has {ratio:.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
            if name == "HAProxy" and shape.target:
                missed = ratio < shape.target
                cells.append(f" target {shape.target:g} {'MISSED' if missed else 'met'}")
        print(f"  {name:8}", *cells, flush=True)
    return missed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    peers = [*PEERS, "direct"]
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument(
        "--peers", nargs="*", choices=peers, default=peers, help="direct is without any proxy"
    )
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=1, help="of each turn")
    options = parser.parse_args()
    os.sched_setaffinity(0, harness.OTHER_CORES)
    gc.disable()  # a collection would count as the proxy's latency
    core = "compiled" if is_compiled() else "interpreted"
    print(f"Medians of {options.rounds} rounds of {options.seconds} s; core {core}")
    missed = False
    for name in options.shapes:
        with contenders(SHAPES[name], ["Lagwise", *options.peers], options.seconds) as measures:
            missed |= report(SHAPES[name], take_turns(measures, options.rounds))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
