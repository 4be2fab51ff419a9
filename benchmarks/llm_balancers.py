"""The routers that `llm_routers` compares, as processes that listen on loopback only."""

import ipaddress
import re
import shutil
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks import harness

LAGWISE, SMG, VLLM_ROUTER, HAPROXY = "Lagwise", "smg", "vllm-router", "HAProxy"
LOOPBACK = "127.0.0.1"
READY_TIMEOUT = 60.0
STREAMING = ("option http-no-delay",)  # or HAProxy holds a first token back for up to 0.2 s
ENV = {
    "HF_HUB_OFFLINE": "1",  # or a rival may look for a tokenizer
    # As on a larger machine. With only two threads, the mesh's work stalls requests.
    "TOKIO_WORKER_THREADS": "8",
}


@dataclass(frozen=True)
class Router:
    """`shares` joins the replicas: Lagwise's as peers, and smg's as a mesh."""

    program: str
    replicas: int
    options: str = ""
    shares: bool = False


@dataclass(frozen=True)
class Replica:
    server: harness.ServerProcess
    metrics_port: int

    def samples(self, pattern: str) -> list[float]:
        return samples(self.metrics_port, pattern)


@dataclass(frozen=True)
class Fleet:
    """The running replicas of one router."""

    router: Router
    replicas: list[Replica]
    workers: Sequence[int]  # their ports

    def cpu_seconds(self) -> float:
        return sum(each.server.cpu_seconds() for each in self.replicas)

    def check(self) -> None:
        """Waits until each replica has all workers and peers. Ends the benchmark if one has not."""
        for replica in self.replicas:
            require_loopback(self.router.program, replica.server.process)
        self._await(self._has_workers, "has not found every worker")
        if self.router.shares:
            self._await(self._has_peers, "is not joined to every other")

    def affinity(self) -> int | None:
        """How many requests a rival says that it has routed by their prefix."""
        pattern = {
            SMG: r'smg_cache_aware_policy_branch_total.*"tree_match"',
            VLLM_ROUTER: r'vllm_router_prefix_routing_decisions_total.*"prefix_hit"',
        }.get(self.router.program)
        return int(sum(sum(each.samples(pattern)) for each in self.replicas)) if pattern else None

    def _has_workers(self, replica: Replica) -> bool:
        pattern = {SMG: r"smg_worker_health\{", VLLM_ROUTER: "vllm_router_active_workers "}.get(
            self.router.program
        )
        return pattern is None or sum(replica.samples(pattern)) == len(self.workers)

    def _has_peers(self, replica: Replica) -> bool:
        if self.router.program == LAGWISE:
            return sum(replica.samples(r"lagwise_peer_up\{")) >= len(self.replicas) - 1
        # Each pair has one stream. One end counts it as a connection, and the other its rounds.
        links = r'router_mesh_(peer_connections|sync_round_duration_seconds_count)\{peer="router'
        return sum(map(bool, replica.samples(links))) >= len(self.replicas) - 1

    def _await(self, holds: Callable[[Replica], bool], fault: str) -> None:
        deadline = time.monotonic() + READY_TIMEOUT
        while time.monotonic() < deadline:
            with suppress(OSError):
                if all(map(holds, self.replicas)):
                    return
            time.sleep(0.5)
        sys.exit(f"a replica of {self.router.program} {fault}")


@contextmanager
def fleet_of(router: Router, ports: Sequence[int]) -> Iterator[Fleet]:
    """`ports` are the workers'."""
    with ExitStack() as stack:
        free, replicas = harness.free_ports(3 * router.replicas), []
        serving, metrics, mesh = free[::3], free[1::3], free[2::3]
        for number in range(router.replicas):
            if router.program == HAPROXY:
                running = harness.haproxy(ports, router.options, None, harness.CORES, 0, STREAMING)
            else:
                if router.program == LAGWISE:
                    command = _lagwise(router, ports, serving[number], metrics[number], metrics)
                else:
                    command = _rival(router, ports, serving[number], metrics[number])
                    command += _mesh(mesh[number], mesh[0]) if router.shares else []
                running = harness.running(serving[number], harness.CORES, "", *command, env=ENV)
            server = stack.enter_context(running)
            require_loopback(router.program, server.process)
            replicas.append(Replica(server, metrics[number]))
        yield Fleet(router, replicas, ports)


def samples(port: int, pattern: str) -> list[float]:
    """Of the metrics whose names and labels begin so."""
    with urllib.request.urlopen(f"http://{LOOPBACK}:{port}/metrics", timeout=30) as page:
        lines = page.read().decode().splitlines()
    return [float(line.split()[-1]) for line in lines if re.match(pattern, line)]


def require_loopback(name: str, process: psutil.Process) -> None:
    """Ends the benchmark if the process or a child has a socket on, or to, another address."""
    for each in (process, *process.children(recursive=True)):
        for socket in each.net_connections("inet"):
            for end in filter(None, (socket.laddr, socket.raddr)):
                if not ipaddress.ip_address(end.ip.removeprefix("::ffff:")).is_loopback:
                    sys.exit(f"{name} uses port {end.port} of {end.ip}, which is not loopback")


def find(program: str) -> str:
    """Beside this Python, or else on the path."""
    found = shutil.which(program, path=Path(sys.executable).parent) or shutil.which(program)
    return found or sys.exit(f"{program} is not on the path; it comes with the `bench` extra")


def _lagwise(
    router: Router, ports: Sequence[int], port: int, admin: int, admins: Sequence[int]
) -> list[str]:
    command = [sys.executable, "-P", "-m", "lagwise", "serve", *router.options.split()]
    command += [f"--listen={LOOPBACK}:{port}", f"--admin={LOOPBACK}:{admin}"]
    command += [f"--peer=http://{LOOPBACK}:{each}" for each in admins if router.shares]
    return command + [f"--backend=http://{LOOPBACK}:{each}" for each in ports]


def _rival(router: Router, ports: Sequence[int], port: int, metrics: int) -> list[str]:
    """Their other listeners, such as smg's port for probes, are off by default."""
    command = [find(router.program)]
    if router.program == SMG:
        command += ["launch", "--disable-tokenizer-autoload"]
    command += ["--worker-urls", *(f"http://{LOOPBACK}:{each}" for each in ports)]
    command += ["--policy=cache_aware", "--worker-startup-check-interval=1", "--log-level=error"]
    command += router.options.split()
    command += [f"--host={LOOPBACK}", f"--port={port}"]
    return [*command, f"--prometheus-host={LOOPBACK}", f"--prometheus-port={metrics}"]


def _mesh(port: int, first: int) -> list[str]:
    """The others are found through the first."""
    options = ["--enable-mesh", f"--mesh-server-name=router-{port}", f"--mesh-port={port}"]
    options += [f"--mesh-host={LOOPBACK}", f"--mesh-advertise-host={LOOPBACK}"]
    return options + [f"--mesh-peer-urls={LOOPBACK}:{first}"] * (port != first)
