"""Sends a study's jobs over HTTP, and summarises the outcomes."""

import asyncio
import gc
import math
import statistics
from collections import Counter
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import uvloop

from lagwise.experiments.results import ResultRow, measured_row
from lagwise.processes.locust_driver import drive_with_locust
from lagwise.processes.stack import check_mode
from lagwise.progress import Progress
from lagwise.study import JobSpan, Study
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.network import Address, allow_many_sockets
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.prompts import UNKNOWN_TOKENS
from lagwise_balancer.protocol.headers import SIZE_HEADER
from lagwise_balancer.simulator.first_servers import FirstServers
from lagwise_balancer.simulator.statistics import LOST, SHED, TIMED_OUT, Statistics
from lagwise_loadgen.driver import Target, drive
from lagwise_loadgen.outcome import UNAVAILABLE, Outcome

MAX_JOBS = 1_000_000
DEFAULT_SECONDS = 16  # of counted jobs, for each policy
WHOLE_TRACE_SECONDS = 60
TARGET_SERVICE_TIME = (
    # In real seconds: long compared with the network's overhead, yet short enough for a quick run.
    0.02
)
MAX_JOBS_PER_SECOND = 400
TARGET_STEP_TIME = 0.002  # of a batching server, in real seconds
MAX_PROMPT_TOKENS_PER_SECOND = 250_000  # about 1 MB of text


@dataclass
class LiveRun:
    row: ResultRow
    stats: Statistics
    outcomes: list[Outcome]
    warnings: list[str]


def default_speedup(study: Study) -> float:
    system = study.system
    speedup = statistics.harmonic_mean(system.service_times) / TARGET_SERVICE_TIME
    if system.has_batching:
        step_time = min(server.build_batching().step_time for server in study.scenario.servers)
        tokens_per_second = system.arrival_rate * system.mean_size
        speedup = min(
            step_time / TARGET_STEP_TIME, MAX_PROMPT_TOKENS_PER_SECOND / max(1.0, tokens_per_second)
        )
    if system.arrival_rate:
        speedup = min(speedup, MAX_JOBS_PER_SECOND / system.arrival_rate)
    return max(1.0, float(f"{speedup:.3g}"))


def live_span(study: Study, jobs: int | None, warmup: int | None, speedup: float) -> JobSpan:
    recording = study.workload.recording
    if jobs is None and recording and recording.times[-1] > WHOLE_TRACE_SECONDS * speedup:
        jobs = sum(time <= DEFAULT_SECONDS * speedup for time in recording.times)
    default_jobs = min(DEFAULT_SECONDS * study.system.arrival_rate * speedup, MAX_JOBS / 10)
    return checked_span(study.span(jobs, warmup, max(10, round(default_jobs))))


def checked_span(span: JobSpan) -> JobSpan:
    if span.total > MAX_JOBS:
        raise InputError(f"a live run takes at most {MAX_JOBS:,} jobs with warm-up; lower --jobs")
    return span


def check_driver(study: Study, locust_workers: int | None) -> None:
    if study.system.has_batching and locust_workers is not None:
        raise InputError("--driver: Locust sends no prompts; use the built-in driver")
    check_mode(study)


def run_load(
    study: Study,
    policy: str,
    target: Target,
    span: JobSpan,
    speedup: float,
    timeout: float,
    locust_workers: int | None,
    progress: Progress,
    on_start: Callable[[], None] = lambda: None,
    on_done: Callable[[], None] = lambda: None,
    first_servers: FirstServers | None = None,
) -> LiveRun:
    """`locust_workers` is None for the built-in driver. `first_servers` are the target's."""
    check_driver(study, locust_workers)
    jobs = jobs_of(study, span)
    with progress.stage(f"{policy}, live", span.total) as advance:

        def done() -> None:
            advance(1)
            on_done()

        outcomes = send_jobs(
            study, policy, jobs, target, speedup, timeout, locust_workers, on_start, done
        )
    return _summarise(study, policy, span, speedup, outcomes, first_servers)


def jobs_of(study: Study, span: JobSpan) -> list[Job]:
    stream = study.workload.stream(study.seed)
    return [stream.next() for _ in range(span.total)]


def send_jobs(
    study: Study,
    policy: str,
    jobs: list[Job],
    target: Target,
    speedup: float,
    timeout: float,
    locust_workers: int | None,
    on_start: Callable[[], None],
    on_done: Callable[[], None],
) -> list[Outcome]:
    titles = [each.title for each in study.policies]
    selected = policy if policy in titles else ",".join(titles)
    target.follow(study.system, study.workload.key_source(selected))
    allow_many_sockets()
    gc.collect()
    gc.freeze()  # a full garbage collection during the run would delay requests
    try:
        if locust_workers is None:
            on_start()
            return _run_to_end(drive(jobs, target, speedup, timeout, on_done, study.seed))
        return drive_with_locust(
            jobs, target, speedup, timeout, locust_workers, study, on_start, on_done
        )
    finally:
        gc.unfreeze()


def _run_to_end(coroutine: Coroutine[Any, Any, list[Outcome]]) -> list[Outcome]:
    """Runs on a new event loop in another thread, since a notebook's thread already has a loop."""
    loop = uvloop.new_event_loop()
    task = loop.create_task(coroutine)
    with closing(loop), ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(loop.run_until_complete, task).result()
        finally:
            loop.call_soon_threadsafe(task.cancel)  # after Ctrl-C
            thread.submit(loop.run_until_complete, asyncio.sleep(0))  # lets its sockets close


def _summarise(
    study: Study,
    policy: str,
    span: JobSpan,
    speedup: float,
    outcomes: list[Outcome],
    first_servers: FirstServers | None,
) -> LiveRun:
    # Workers that we set up are named by their numbers, and others by their addresses.
    pool = list(enumerate(study.scenario.pool))
    numbers = {str(number): number for number, _ in pool}
    numbers |= {str(Address.from_url(server.url)): number for number, server in pool if server.url}
    stats = Statistics(study.system, span.warmup, span.jobs)
    stats.first_servers = first_servers
    counted = outcomes[span.warmup :]
    answered = [(outcome, outcome.response) for outcome in counted if outcome.response is not None]
    for outcome, response in answered:
        server = numbers.get(outcome.server or "", -1)
        stats.record(outcome.job, server, response)
        if outcome.first_token is not None:
            cached = UNKNOWN_TOKENS if outcome.cached_tokens is None else outcome.cached_tokens
            counts = outcome.output_tokens or 0, outcome.prompt_tokens or 0, cached
            stats.record_tokens(outcome.job, server, outcome.first_token, response, *counts)
    losses = (UNAVAILABLE, TIMED_OUT) if study.system.loses_jobs else ()  # as the scenario expects
    lost = [outcome for outcome in counted if outcome.error in losses]
    for outcome in lost:
        end = TIMED_OUT if outcome.error == TIMED_OUT else LOST if outcome.server else SHED
        stats.record_lost(outcome.job, numbers.get(outcome.server or "", -1), end)
    knows_servers = all(outcome.server in numbers for outcome, _ in answered)

    row = measured_row(policy, "live", stats, knows_servers)
    row.errors = len(counted) - len(answered) - len(lost)
    lateness = [outcome.lateness for outcome in counted]
    row.mean_lateness, row.p99_lateness = statistics.fmean(lateness), _p99(lateness)
    row.max_lateness = max(lateness)
    # The time in the dispatcher's queue cannot be told from overhead.
    timed = [] if study.system.holds_jobs else counted
    if overheads := [outcome.overhead for outcome in timed if outcome.overhead is not None]:
        row.mean_overhead, row.p99_overhead = statistics.fmean(overheads), _p99(overheads)

    warnings = busy_warnings(row, speedup)
    if any(outcome.resized for outcome in outcomes):
        warnings.append(
            f"{policy}: the workers were not told the jobs' sizes, and drew their own. "
            f"Start the dispatcher with --set proxy.size_header={SIZE_HEADER}."
        )
    if failures := Counter(each.error for each in outcomes if each.error not in (None, *losses)):
        causes = ", ".join(f"{count} × {cause}" for cause, count in failures.most_common())
        warnings.append(f"{policy}: requests failed and are left out of the means: {causes}.")
    return LiveRun(row, stats, outcomes, warnings)


def busy_warnings(row: ResultRow, speedup: float) -> list[str]:
    """Whether the machine's own delays are large enough to distort the run."""
    if row.mean_response is None:
        return []
    mean, measure = row.mean_response, "response"
    if row.mean_first_token:  # which is shorter, and suffers the same delays
        mean, measure = row.mean_first_token, "time to first token"
    symptoms = [
        f"{what} was {1000 * time / speedup:.1f} ms, {time / mean:.0%} of the mean {measure}"
        for what, time, tolerable in (
            ("the mean overhead", row.mean_overhead, 0.1),
            ("the driver's p99 lateness", row.p99_lateness, 0.25),
        )
        if time is not None and time > tolerable * mean
    ]
    if not symptoms:
        return []
    return [
        f"{row.policy}: the machine was too busy to trust this live run: {'; '.join(symptoms)}. "
        "Stop other work, or lower --speedup."
    ]


def _p99(numbers: list[float]) -> float:
    return sorted(numbers)[math.ceil(0.99 * len(numbers)) - 1]
