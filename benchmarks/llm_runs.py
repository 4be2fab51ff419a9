"""Live runs for `llm_routers`: several contenders at once, each with workers of its own."""

import gc
import multiprocessing
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
import uvloop

from benchmarks.llm_balancers import LOOPBACK, Router, fleet_of, samples
from lagwise.processes.parent import ChildProcess
from lagwise.study import Study, open_study
from lagwise_balancer.common.network import Address, allow_many_sockets
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.scenario.llm import BatchingTable
from lagwise_loadgen.driver import Target, drive
from lagwise_workers.llm.host import LlmWorkerConfig
from lagwise_workers.llm.server import LlmSettings

STREAM_INTERVAL = 32  # tokens in one write, after the first token; to save the CPU
WARM_UP = 0.2  # of the requests; the caches start empty
TIMEOUT = 120.0
START_DELAY = 6.0  # in which the drivers start, and write their prompts
TRACE_BURST_GAP = 3.0  # seconds


@dataclass(frozen=True)
class Load:
    """The `requests` that follow the first `skipped` of a scenario."""

    scenario: Path
    settings: dict[str, Any]
    seed: int
    skipped: int
    requests: int
    speedup: float

    def study(self, replicas: int) -> Study:
        settings = self.settings | {"dispatcher.count": replicas}
        return open_study(self.scenario, settings, "own-count", self.seed)

    def jobs(self, replicas: int) -> list[LlmJob]:
        stream = self.study(replicas).workload.stream(self.seed)
        drawn = [stream.next() for _ in range(self.skipped + self.requests)][self.skipped :]
        start = drawn[0].arrival
        for job in drawn:
            job.arrival -= start
        return [job for job in drawn if isinstance(job, LlmJob)]


@dataclass
class Measured:
    """Each list of times has one for each answer after the warm-up."""

    first_token: list[float] = field(default_factory=list)  # in scenario seconds, like the next two
    total: list[float] = field(default_factory=list)
    first_token_at_workers: float = 0.0  # the mean, without any time in routers or the driver
    prompt_tokens: int = 0
    cached_tokens: int = 0
    errors: list[str] = field(default_factory=list)
    lateness: list[float] = field(default_factory=list)  # in real seconds, like the next
    router_cpu: float = 0.0  # for each request
    affinity: float | None = None  # the share of requests that a rival routed by their prefix


def run_together(entries: Sequence[tuple[Load, Router]]) -> tuple[list[Measured], float]:
    """Also returns the share of the machine's CPU time that was in use meanwhile."""
    with ExitStack() as stack:
        fleets = []
        for load, router in entries:
            workers = stack.enter_context(closing(ChildProcess("llm-worker", _workers(load))))
            ports = [address.port for address in workers.addresses()]
            fleets.append(stack.enter_context(fleet_of(router, ports)))
        for fleet in fleets:
            fleet.check()
        drivers = stack.enter_context(multiprocessing.get_context("spawn").Pool(len(entries)))
        start, runs = time.time() + START_DELAY + len(entries), []
        for number, ((load, _), fleet) in enumerate(zip(entries, fleets, strict=True)):
            # Or the same burst would reach every contender at once, and they would wait for a core.
            offset = TRACE_BURST_GAP / load.speedup * number / len(entries)
            urls = [each.server.url for each in fleet.replicas]
            runs.append(drivers.apply_async(_drive, (load, urls, fleet.workers, start + offset)))
        time.sleep(max(0.0, start - time.time()))
        psutil.cpu_percent()
        before = [fleet.cpu_seconds() for fleet in fleets]
        results = [run.get() for run in runs]
        busy = psutil.cpu_percent() / 100
        for (load, _), fleet, result, used in zip(entries, fleets, results, before, strict=True):
            result.router_cpu = (fleet.cpu_seconds() - used) / load.requests
            result.affinity = None if (hits := fleet.affinity()) is None else hits / load.requests
            fleet.check()
        return results, busy


def _workers(load: Load) -> LlmWorkerConfig:
    study = load.study(1)
    prompt = study.workload.stream(load.seed).next().prompt()
    if prompt is None:
        sys.exit(f"{load.scenario} has no prompts")
    settings = [
        LlmSettings(
            rate=each.rate,
            batching=each.batching or BatchingTable(),
            block_tokens=prompt.block_tokens,
            stream_interval=STREAM_INTERVAL,
            speedup=load.speedup,
        )
        for each in study.scenario.pool
    ]
    return LlmWorkerConfig(servers=[(Address(LOOPBACK, 0), each) for each in settings])


def _drive(load: Load, urls: list[str], workers: Sequence[int], start: float) -> Measured:
    jobs, target, found = load.jobs(len(urls)), Target(urls[0], others=urls[1:]), Measured()
    warm_up, at_warm = int(WARM_UP * len(jobs)), []
    # The workers' own figures are read when the first counted request is due.
    reading = threading.Timer(
        jobs[warm_up].arrival / load.speedup, lambda: at_warm.extend(_first_tokens(workers))
    )
    allow_many_sockets()
    gc.disable()  # a collection would delay requests
    time.sleep(max(0.0, start - time.time()))
    reading.start()
    outcomes = uvloop.run(drive(jobs, target, load.speedup, TIMEOUT, lambda: None, load.seed))
    reading.join()
    count, seconds = (new - old for new, old in zip(_first_tokens(workers), at_warm, strict=True))
    found.first_token_at_workers = load.speedup * seconds / max(count, 1)
    for number, each in enumerate(outcomes):
        if each.response is None or each.first_token is None:
            found.errors.append(each.error or "no token")
        elif number >= warm_up:
            found.first_token.append(each.first_token)
            found.total.append(each.response)
            found.lateness.append(each.lateness / load.speedup)
            found.prompt_tokens += each.prompt_tokens or 0
            found.cached_tokens += each.cached_tokens or 0
    return found


def _first_tokens(workers: Sequence[int]) -> list[float]:
    """How many the workers have made, and the sum of the times to them."""
    pairs = [samples(port, "vllm:time_to_first_token_seconds_(count|sum)") for port in workers]
    return [sum(column) for column in zip(*pairs, strict=True)]
