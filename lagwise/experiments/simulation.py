"""Simulates a study's policies."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from lagwise.experiments.replications import (
    PooledTimes,
    joined_differences,
    joined_rows,
    seed_of_replication,
)
from lagwise.experiments.results import (
    Difference,
    ExperimentResults,
    ResultRow,
    ResultSource,
    compare_policies,
    measured_row,
)
from lagwise.experiments.run_summary import RunSummary
from lagwise.processes.spare_cores import Advance, Note, SpareCores
from lagwise.progress import Progress
from lagwise.study import JobSpan, Study
from lagwise_balancer.estimators.estimates import DelayAware, TimeAware
from lagwise_balancer.model.batching import BatchingStation
from lagwise_balancer.model.distributions import Constant, with_loss
from lagwise_balancer.planning.stability import instability
from lagwise_balancer.policies.builtin.bounded_hash import HASH
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import own_classes
from lagwise_balancer.scenario.distributions import build_delay
from lagwise_balancer.scenario.schema import Scenario
from lagwise_balancer.simulator.batching import BatchingSimulation
from lagwise_balancer.simulator.engine import Simulation
from lagwise_balancer.simulator.first_servers import FirstServers
from lagwise_balancer.simulator.statistics import Statistics
from lagwise_loadgen.workload import Workload

DEFAULT_JOBS = 1_000_000
STABILITY_CHECK_INTERVAL = 20_000  # arrivals
MAX_STEP_SECONDS = 0.1  # seconds
SLOW_UNACKED_JOBS = 100
MAX_SLOW_STEP = 50  # arrivals. With so many unacked jobs, a job's cost can jump a thousandfold
MIN_TRACE_JOBS_FOR_STABILITY = 1000  # a shorter trace has a useful mean at any load
# Called before each run, with the policy's title and the number of the replication.
Observer = Callable[[str, int, Simulation], None]


def new_results(study: Study) -> ExperimentResults:
    unused = {"proxy", "health"} - study.scenario.model_fields_set
    unused |= {"pools", "routes"}  # no result depends on them, and their headers may be secret
    scenario = study.scenario.model_dump(mode="json", exclude=unused, exclude_none=True)
    return ExperimentResults(study.seed, scenario, trace=study.workload.summary)


def simulate(
    study: Study,
    span: JobSpan,
    progress: Progress,
    replications: int = 1,
    observers: Sequence[Observer] = (),
) -> ExperimentResults:
    results = new_results(study)
    rows: list[list[ResultRow]] = []
    differences: defaultdict[tuple[str, str], list[Difference]] = defaultdict(list)
    pooled = [PooledTimes() for _ in study.policies]
    quiet = Progress(quiet=True)
    outer, inner = (quiet, progress) if replications == 1 else (progress, quiet)
    with (
        outer.stage("simulation", replications, "replications") as advance,
        closing(SpareCores(_Runs(study, span, inner, replications, observers))) as cores,
    ):
        finished = cores.results()
        for _ in range(replications):
            runs = [next(finished) for _ in study.policies]
            if replications > 1:
                for times, (_row, stats) in zip(pooled, runs, strict=True):
                    times.add(stats)
            rows.append([row for row, _ in runs])
            for gap in compare_policies(runs):
                differences[gap.policy, gap.other_policy].append(gap)
            advance(1)
    if replications == 1:
        results.results, results.differences = rows[0], [gap for (gap,) in differences.values()]
    else:
        results.results = [
            joined_rows(own, times) for times, *own in zip(pooled, *rows, strict=True)
        ]
        complete = [gaps for gaps in differences.values() if len(gaps) == replications]
        results.differences = [*map(joined_differences, complete)]
    results.warnings = unsettled_warnings(study, results.results) + keyless_warnings(study)
    results.warnings += cold_cache_warnings(study, span)
    return results


class _Runs:
    """Each policy in each replication, as tasks for `SpareCores`."""

    def __init__(
        self,
        study: Study,
        span: JobSpan,
        progress: Progress,
        replications: int,
        observers: Sequence[Observer],
    ) -> None:
        self.count = replications * len(study.policies)
        self.steps = span.total
        self._study = study
        self._span = span
        self._progress = progress
        self._observers = observers
        # Observers and users' classes may keep things that this process wants to see. A trace
        # would have to be read again, which takes longer than most runs on it.
        plain = not observers and study.workload.recording is None
        self._movable = [plain and not own_classes(each) for each in study.policies]

    def __reduce__(self) -> tuple[Any, ...]:
        study, policies = self._study, self._study.policies
        return _runs_in_child, (study.scenario, study.folder, policies, study.seed, self._span)

    def can_move(self, number: int) -> bool:
        return self._movable[number % len(self._movable)]

    def run(self, number: int, advance: Advance) -> tuple[ResultRow, Statistics]:
        return self._run(number, advance, self._progress)

    def run_in_child(self, number: int, advance: Advance, note: Note) -> RunSummary:
        return RunSummary.of(*self._run(number, advance, _RelayedNotes(note)))

    def received(self, sent: RunSummary) -> tuple[ResultRow, Statistics]:
        return sent.restore(Statistics(self._study.system, self._span.warmup, self._span.jobs))

    def note(self, line: str) -> None:
        self._progress.note(line)

    def waiting_for(self, number: int) -> AbstractContextManager[Advance]:
        policy = self._study.policies[number % len(self._movable)]
        return self._progress.stage(f"{policy.title}, simulation", self.steps)

    def _run(
        self, number: int, advance: Advance, progress: Progress
    ) -> tuple[ResultRow, Statistics]:
        replication, place = divmod(number, len(self._study.policies))
        study = replace(self._study, seed=seed_of_replication(replication, self._study.seed))
        policy = study.policies[place]

        def prepare(simulation: Simulation) -> None:
            for observer in self._observers:
                observer(policy.title, replication, simulation)

        return run_policy(study, policy, self._span, "simulation", progress, prepare, advance)


class _RelayedNotes(Progress):
    def __init__(self, relay: Note) -> None:
        super().__init__(quiet=True)
        self._relay = relay

    def note(self, line: str) -> None:
        self._relay(line)


def _runs_in_child(
    scenario: Scenario, folder: Path, policies: list[PolicyChoice], seed: int, span: JobSpan
) -> _Runs:
    study = Study("", folder, {}, scenario, Workload(scenario, folder), policies, seed)
    return _Runs(study, span, Progress(quiet=True), 1, ())


def unsettled_warnings(study: Study, rows: list[ResultRow]) -> list[str]:
    return [
        f"{row.policy}: the simulation has not settled, so its confidence interval is too narrow. "
        "Run more jobs; if the mean then rises, the system is unstable."
        for row in rows
        if row.settled is False and study.workload.recording is None
    ]


def cold_cache_warnings(study: Study, span: JobSpan, run: str = "simulation") -> list[str]:
    if span.warmup >= (needed := study.jobs_to_fill_caches()):
        return []
    return [
        f"the {run} was measured while its caches were still filling, so it may have too few "
        f"cache hits. Give --warmup {needed}."
    ]


def keyless_warnings(study: Study) -> list[str]:
    return [
        f"{policy.title}: no job has a key, so all go by load. Set workload.keys."
        for policy in study.policies
        if study.scenario.workload.keys is None and policy.name == HASH.name
    ]


def start(study: Study, policy: PolicyChoice, stats: Statistics) -> Simulation:
    """A simulation at time 0, with its initial jobs."""
    stream, scenario, system = study.workload.stream(study.seed), study.scenario, study.system
    delays = [
        with_loss(build_delay(scenario.delay_of(e)), system.ack_loss) for e in scenario.servers
    ]
    pickers = [study.picker(policy, number) for number in range(study.system.dispatchers)]
    if scenario.workload.keys is not None:
        stats.first_servers = FirstServers(system, pickers[0].key_source)
    delay, peer_delay = next(filter(None, delays), None), scenario.dispatcher.build_peer_delay()
    parts = system, pickers, stream, delay, stats, study.seed, peer_delay
    simulation = (
        BatchingSimulation(*parts, _batching_stations(study))
        if system.has_batching
        else Simulation(*parts)
    )
    if system.server_delays:
        simulation.feedback.server_delays = [
            own or Constant(math.inf)
            for own, group in zip(delays, scenario.servers, strict=True)
            for _ in range(group.count)
        ]
    for server, sizes in study.workload.initial_sizes(study.seed).items():
        simulation.preload(server, sizes)
    return simulation


def _batching_stations(study: Study) -> list[BatchingStation]:
    return [
        BatchingStation(server.rate, server.build_batching(), study.workload.block_tokens)
        for server in study.scenario.pool
    ]


def run_policy(
    study: Study,
    policy: PolicyChoice,
    span: JobSpan,
    source: ResultSource,
    progress: Progress,
    prepare: Callable[[Simulation], None] = lambda _: None,
    on_step: Advance = lambda _: None,
) -> tuple[ResultRow, Statistics]:
    system = study.system
    stats = Statistics(system, span.warmup, span.jobs)
    if source == "paired":
        stats.keep_jobs()
    simulation = start(study, policy, stats)
    prepare(simulation)
    picker = simulation.pickers[0]

    recording = study.workload.recording
    check_stability = source == "simulation" and not (
        system.loses_jobs or (recording and span.total < MIN_TRACE_JOBS_FOR_STABILITY)
    )
    run = study.workload.system_of_first(span.total)
    reason = instability(run, picker.policy) if check_stability else None
    unacked_jobs = system.arrival_rate * system.longest_delay / len(system.rates)
    dated = isinstance(picker.estimates[0], TimeAware | DelayAware)
    slow = dated and unacked_jobs > SLOW_UNACKED_JOBS
    max_step = MAX_SLOW_STEP if slow else STABILITY_CHECK_INTERVAL
    if slow and not reason:
        progress.note(
            f"note: {policy.title} will be slow: its estimate must process the {unacked_jobs:,.0f} "
            "or so jobs that each server receives within one ack delay"
        )
    with progress.stage(f"{policy.title}, {source}", span.total) as advance:
        done, step = 0, 1
        while done < span.total and not reason:
            started, arrivals = (
                time.monotonic(),
                min(
                    step,
                    span.total - done,
                    STABILITY_CHECK_INTERVAL - done % STABILITY_CHECK_INTERVAL,
                ),
            )
            simulation.run(arrivals)
            advance(arrivals)
            on_step(arrivals)
            done += arrivals
            # Compiled code does not handle signals, so it runs in short steps to keep Ctrl-C
            # working.
            quick = time.monotonic() - started < MAX_STEP_SECONDS
            step = min(max_step, step + step // 2 + 1) if quick else max(1, step // 2)
            # Other arrivals may hold bursts of any length, and a server may slow down for a while.
            if (
                check_stability
                and system.poisson_arrivals
                and not system.events
                and (done % STABILITY_CHECK_INTERVAL == 0 or done == span.total)
            ):
                reason = simulation.runaway()
    if reason:
        return ResultRow(policy.title, source, jobs=0, unstable=True, reason=reason), stats
    simulation.drain()
    return measured_row(policy.title, source, stats), stats
