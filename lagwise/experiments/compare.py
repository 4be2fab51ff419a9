"""Theory, simulation and a live run of one study."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from lagwise.experiments import calibration
from lagwise.experiments.live import (
    LiveRun,
    check_driver,
    default_speedup,
    jobs_of,
    live_span,
    run_load,
    send_jobs,
)
from lagwise.experiments.results import ExperimentResults, ResultRow, compare_policies, compare_runs
from lagwise.experiments.simulation import DEFAULT_JOBS, cold_cache_warnings, run_policy, simulate
from lagwise.experiments.theory import theory
from lagwise.processes.remote import call_worker
from lagwise.processes.stack import (
    ANY_PORT,
    LiveStack,
    check_process_limits,
    remote_servers,
    running_stack,
)
from lagwise.progress import Progress
from lagwise.study import JobSpan, Study
from lagwise_balancer.common.errors import InputError, RunError
from lagwise_balancer.dispatcher.journal.replay import replay
from lagwise_balancer.dispatcher.journal.writer import journal_of
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import own_classes
from lagwise_balancer.protocol.headers import CONTROL_PATH
from lagwise_balancer.simulator.statistics import Statistics
from lagwise_loadgen.driver import Target
from lagwise_workers.server import WorkMode

MIN_REQUEST_TIMEOUT = 30.0  # real seconds


@dataclass(frozen=True)
class ComparisonPlan:
    simulated: JobSpan
    live: JobSpan
    speedup: float
    work: WorkMode
    locust_workers: int | None
    token: str | None = field(repr=False)
    calibrates: bool
    notes: list[str]


@dataclass
class PairedRun:
    """One policy's live run, and a simulation of exactly the same jobs."""

    live: LiveRun
    paired: tuple[ResultRow, Statistics]
    journals: list[Path]  # one for each dispatcher


@dataclass
class Comparison:
    title: str
    plan: ComparisonPlan
    results: ExperimentResults
    pairs: dict[str, PairedRun] = field(default_factory=dict)
    failure: RunError | None = None  # the results from before the failure are still kept


def plan_comparison(
    study: Study,
    jobs: int | None,
    sim_jobs: int | None,
    warmup: int | None,
    speedup: float | None,
    work: WorkMode,
    locust_workers: int | None,
    token: str | None,
    calibrate: bool | None = None,
) -> ComparisonPlan:
    """Fills in the defaults. Raises InputError if the study cannot be run live."""
    speedup = speedup or default_speedup(study)
    spans = study.span(sim_jobs, warmup, DEFAULT_JOBS), live_span(study, jobs, warmup, speedup)
    _check_comparable(study, work)
    check_driver(study, locust_workers)
    seconds = _duration(study, spans[1]) / speedup
    reason = calibration.why_not_calibrated(study.system, seconds, calibrate)
    wanted = calibrate is not False
    notes = [f"The live run is not calibrated: {reason}."] if wanted and reason else []
    return ComparisonPlan(
        *spans, speedup, work, locust_workers, token, wanted and not reason, notes
    )


def _duration(study: Study, span: JobSpan) -> float:
    recording = study.workload.recording
    return recording.times[span.total - 1] if recording else span.total / study.system.arrival_rate


def _check_comparable(study: Study, work: WorkMode) -> None:
    if study.scenario.proxy.tls_cert:
        raise InputError(f"{study.origin}: proxy.tls_cert: compare runs without TLS; remove it")
    if study.system.has_batching and any(server.url for server in study.scenario.servers):
        raise InputError(
            f"{study.origin}: servers.url: compare starts batching servers itself, since their "
            "caches must be empty; remove it, or use `lagwise load`"
        )
    if any(name.startswith("__main__:") for each in study.policies for name in own_classes(each)):
        raise InputError("policy: a dispatcher cannot import this class; put it in a module")
    for policy in study.policies:
        _check_keys(study, policy)
    check_process_limits(study, work)


def _check_keys(study: Study, policy: PolicyChoice) -> None:
    """Every request has a path and a client, but a simulated job has only the key that it drew."""
    source, workload = study.picker(policy).key_source, study.scenario.workload
    kind = source and source.kind
    if kind == "client" or (kind == "path" and (workload.keys is None or workload.classes)):
        raise InputError(
            f'{study.origin}: policy.key: with "{kind}", the live requests would not have the '
            'simulated jobs\' keys; give "header:NAME", and set workload.keys'
        )


def compare(study: Study, plan: ComparisonPlan, scratch: Path, progress: Progress) -> Comparison:
    for address in remote_servers(study).values():  # fails now, rather than after the simulation
        call_worker(address, "GET", CONTROL_PATH, None, plan.token)
    with progress.stage("theory", 1):
        predicted = theory(study)
    results = simulate(study, plan.simulated, progress)
    results.results += predicted.results
    results.notes += predicted.notes
    results.warnings += cold_cache_warnings(study, plan.live, "live run")
    results.speedup = plan.speedup
    comparison = Comparison(Path(study.origin).name, plan, results)

    for number, policy in enumerate(study.policies):
        simulated = results.find(policy.title, "simulation")
        if simulated and simulated.unstable:
            results.notes.append(f"{policy.title} is unstable, so it was not run live.")
            continue
        try:
            pair = run_pair(study, policy, plan, scratch / f"{number}.jsonl", progress)
        except RunError as error:
            comparison.failure = error
            results.warnings.append(f"{policy.title}: the live run failed: {error}")
            break
        comparison.pairs[policy.title] = pair
        results.results += [pair.paired[0], pair.live.row]
        results.warnings += pair.live.warnings
        results.differences.append(compare_runs((pair.live.row, pair.live.stats), pair.paired))

    if comparison.pairs:
        results.notes += plan.notes
    results.differences += compare_policies(
        [(pair.live.row, pair.live.stats) for pair in comparison.pairs.values()]
    )
    if study.workload.recording and plan.live.total < len(study.workload.recording.times):
        results.notes.append(
            f"The live and paired runs cover the first {plan.live.total:,} of the trace's "
            f"{len(study.workload.recording.times):,} jobs; --jobs sets how many."
        )
    names = [policy.title for policy in study.policies]
    sources = ["theory", "simulation", "paired", "live"]
    results.results.sort(key=lambda row: (names.index(row.policy), sources.index(row.source)))
    return comparison


def run_pair(
    study: Study, policy: PolicyChoice, plan: ComparisonPlan, journal: Path, progress: Progress
) -> PairedRun:
    paired = run_policy(study, policy, plan.live, "paired", progress)
    if not paired[0].jobs:
        raise RunError("no job is answered in time even in simulation")
    timeout = MIN_REQUEST_TIMEOUT + 5 * paired[1].histogram.maximum / plan.speedup
    calibrated = _calibrate(study, policy, plan, journal, progress) if plan.calibrates else None
    with _running(study, policy, plan, journal) as (stack, target):
        live = run_load(
            study,
            policy.title,
            target,
            plan.live,
            plan.speedup,
            timeout,
            plan.locust_workers,
            progress,
            on_start=lambda: stack.begin(study),
            on_done=stack.check,
            first_servers=paired[1].first_servers,
        )
    if not live.row.jobs:
        raise RunError("no request was answered")
    if calibrated:
        calibrated.add_to(live.row, live.stats)
    elif plan.calibrates:
        live.warnings.append(
            f"{policy.title}: the live run is not calibrated: too few requests were answered in "
            "the calibration, or in time in the simulation with its overhead."
        )
    journals = [journal_of(number, journal) for number in range(study.system.dispatchers)]
    replayed = [replay(each) for each in journals]
    live.row.replay_decisions = decisions = sum(each.decisions for each in replayed)
    live.row.replay_matches = matches = sum(each.matches for each in replayed)
    if matches < decisions:
        live.warnings.append(
            f"{policy.title}: replay matched only {matches} of {decisions} "
            "decisions. A policy must take its time and randomness from the view."
        )
    return PairedRun(live, paired, journals)


def _calibrate(
    study: Study, policy: PolicyChoice, plan: ComparisonPlan, journal: Path, progress: Progress
) -> calibration.Calibration | None:
    run = jobs_of(study, plan.live)
    jobs = calibration.calibration_jobs(run, study.system, plan.speedup, study.seed)
    # This journal is never read, but writing one is part of the overhead.
    with (
        _running(study, policy, plan, journal.with_suffix(".calibration")) as (stack, target),
        progress.stage(f"{policy.title}, calibration", len(jobs)) as advance,
    ):

        def done() -> None:
            advance(1)
            stack.check()

        outcomes = send_jobs(
            calibration.sender_study(study),
            policy.title,
            jobs,
            target,
            plan.speedup,
            MIN_REQUEST_TIMEOUT,
            plan.locust_workers,
            on_start=lambda: None,  # no initial jobs, and no events
            on_done=done,
        )
    if (overhead := calibration.idle_overhead(outcomes)) is None:
        return None
    delayed = calibration.with_overhead(study, overhead.mean)
    row, stats = run_policy(delayed, policy, plan.live, "paired", progress)
    return calibration.Calibration(overhead, row, stats) if row.jobs else None


@contextmanager
def _running(
    study: Study, policy: PolicyChoice, plan: ComparisonPlan, journal: Path
) -> Iterator[tuple[LiveStack, Target]]:
    with running_stack(
        study,
        policy,
        ANY_PORT,
        ANY_PORT,
        plan.speedup,
        plan.work,
        journal,
        plan.token,
        configure_remote=True,
        separate_ports=plan.locust_workers is None,  # Locust supports only one target
    ) as stack:
        first, *others = (proxy.url for proxy in stack.proxies)
        direct = study.workload.background_urls(stack.urls)
        yield stack, Target(first, study.scenario.dispatcher.mode, direct, others)
