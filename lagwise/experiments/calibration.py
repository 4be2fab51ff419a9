"""Measures the overhead of a live run beforehand, and simulates the run with that network delay.

Nothing here sees the run's outcomes until the prediction is made. The calibration requests go
through a dispatcher and local workers of their own, so the run starts as it would without them.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

from lagwise.experiments.results import ResultRow
from lagwise.study import Study
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.system import System
from lagwise_balancer.simulator.intervals import Interval, around, difference
from lagwise_balancer.simulator.statistics import BATCHES, Statistics
from lagwise_loadgen.outcome import Outcome

SECONDS = 2.0  # these three are real seconds
MIN_RUN_SECONDS = 5.0  # a shorter run is calibrated only on request
MAX_SERVICE_TIME = 0.05  # long enough for every process to fall idle
MIN_REQUESTS, MAX_REQUESTS = 100, 10_000
WARMUP_SHARE = 0.2  # these open the connections, and run each path for the first time
MIN_ANSWERS = 20
MAX_LOAD = 0.8


@dataclass(frozen=True)
class Calibration:
    overhead: Interval  # in scenario seconds
    row: ResultRow  # these two are of the simulation with that overhead
    stats: Statistics

    def add_to(self, live: ResultRow, live_stats: Statistics) -> None:
        gap = difference(live_stats, self.stats, "response")
        live.idle_overhead, live.idle_overhead_ci95 = self.overhead.mean, self.overhead.half_width
        live.calibrated_response = self.row.mean_response
        live.calibrated_response_ci95 = self.row.mean_response_ci95
        live.calibrated_difference = gap.mean
        if gap.half_width is not None and self.overhead.half_width is not None:
            # An error in the overhead shifts all the simulated jobs alike, so `gap` cannot show it.
            live.calibrated_difference_ci95 = math.hypot(gap.half_width, self.overhead.half_width)


def why_not_calibrated(system: System, run_seconds: float, wanted: bool | None) -> str | None:
    """`wanted` is None if the user has not chosen."""
    if system.has_batching:
        return "the simulation of batching servers has no network delay"
    if system.holds_jobs:
        return "time in the dispatcher's queue cannot be told from overhead"
    if system.background_share:
        return "the simulation gives background jobs no network delay"
    if wanted is None and run_seconds < MIN_RUN_SECONDS:
        return f"it is shorter than {MIN_RUN_SECONDS:g} real seconds; --calibrate overrides that"
    return None


def calibration_jobs(run: Sequence[Job], system: System, speedup: float, seed: int) -> list[Job]:
    """Jobs drawn from the run's schedule, each with the gap before it, at the run's mean rate.

    They are made smaller if need be, so that the last one ends soon after it is sent.
    """
    duration, rng = SECONDS * speedup, Rng(seed, "calibration")
    at_run_rate = len(run) * duration / run[-1].arrival if run[-1].arrival else math.inf
    count = round(min(max(at_run_rate, MIN_REQUESTS), MAX_REQUESTS))
    all_gaps = [b - a for a, b in pairwise([0.0, *(job.arrival for job in run)])]
    drawn = [int(rng.uniform() * len(run)) for _ in range(count)]
    gaps = [all_gaps[number] for number in drawn]
    if not any(gaps):  # a trace may have one time for nearly all its jobs
        gaps = [1.0] * count
    stretch = duration / sum(gaps)

    max_size = MAX_SERVICE_TIME * speedup * min(server.slot_rate for server in system.servers)
    sizes = [min(run[number].size, max_size) for number in drawn]
    load = sum(sizes) / (duration * sum(system.rates))
    shrink = MAX_LOAD / max(load, MAX_LOAD)

    jobs, arrival = list[Job](), 0.0
    for number, gap, size in zip(drawn, gaps, sizes, strict=True):
        arrival += gap * stretch
        job = Job(len(jobs), arrival, size * shrink, run[number].value)
        job.dispatcher, job.key = run[number].dispatcher, run[number].key
        job.job_class = run[number].job_class
        jobs.append(job)
    return jobs


def sender_study(study: Study) -> Study:
    """For the load generator. A timeout would hide the slowest answers, and given classes, Locust
    would draw jobs of its own.
    """
    workload = study.scenario.workload.model_copy(update={"timeout": None, "classes": []})
    scenario = study.scenario.model_copy(update={"workload": workload})
    return _with_system(
        replace(study, scenario=scenario), replace(study.system, client_timeout=None)
    )


def idle_overhead(outcomes: Sequence[Outcome]) -> Interval | None:
    """The mean, with the driver's lateness as in a run. None if too few were answered."""
    counted = outcomes[round(WARMUP_SHARE * len(outcomes)) :]
    overheads = [each.overhead for each in counted if each.overhead is not None]
    if len(overheads) < MIN_ANSWERS:
        return None
    if len(overheads) < BATCHES:
        return Interval(fmean(overheads), None)
    edges = [number * len(overheads) // BATCHES for number in range(BATCHES + 1)]
    return around(fmean(overheads), [fmean(overheads[a:b]) for a, b in pairwise(edges)])


def with_overhead(study: Study, overhead: float) -> Study:
    """The delay is one way. It replaces the scenario's own, which a live run does not have."""
    return _with_system(study, replace(study.system, network_delay=max(0.0, overhead) / 2))


def _with_system(study: Study, system: System) -> Study:
    workload = copy.copy(study.workload)  # a new one would read the trace again
    workload.system = system
    return replace(study, workload=workload)
