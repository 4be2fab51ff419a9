"""Results, in the form that `--json` prints. See docs/reference/results.md."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any, Literal

from lagwise_balancer.common.compiled import is_compiled
from lagwise_balancer.model.system import BATCHING
from lagwise_balancer.simulator.intervals import (
    difference,
    difference_of_parts,
    mean_of,
    mean_of_part,
)
from lagwise_balancer.simulator.statistics import (
    BATCHES,
    LOST,
    SHED,
    TIMED_OUT,
    Histogram,
    Statistics,
)
from lagwise_loadgen.traces.summary import TraceSummary

FORMAT = 1
MAX_LISTED_SERVERS = 1000
ResultSource = Literal["theory", "simulation", "paired", "live"]


@dataclass
class ValueClassResult:
    value_from: float
    jobs: int
    mean_response: float
    mean_response_ci95: float | None


@dataclass
class ClassResult:
    path: str
    jobs: int | None  # those that were answered
    mean_response: float | None
    mean_response_ci95: float | None = None
    shed_share: float | None = None
    timed_out_share: float | None = None
    lost_share: float | None = None


@dataclass
class ServerResult:
    server: int
    jobs: int  # those that were answered
    lost_jobs: int
    mean_response: float | None
    mean_response_ci95: float | None
    mean_queue_length: float | None
    utilisation: float


@dataclass
class ResultRow:
    """None means that the figure is not known. Times are in the scenario's seconds."""

    policy: str
    source: ResultSource
    jobs: int | None = None
    errors: int = 0
    unstable: bool = False
    reason: str | None = None

    mean_response: float | None = None
    mean_response_ci95: float | None = None
    p50_response: float | None = None
    p90_response: float | None = None
    p95_response: float | None = None
    p99_response: float | None = None
    p999_response: float | None = None
    mean_wait: float | None = None
    mean_wait_ci95: float | None = None
    mean_weighted_response: float | None = None
    mean_weighted_response_ci95: float | None = None
    mean_cost: float | None = None
    mean_cost_ci95: float | None = None
    controlled_jobs: int | None = None  # these six only with background traffic
    mean_controlled_response: float | None = None
    mean_controlled_response_ci95: float | None = None
    background_jobs: int | None = None
    mean_background_response: float | None = None
    mean_background_response_ci95: float | None = None
    value_classes: list[ValueClassResult] | None = None
    classes: list[ClassResult] | None = None
    mean_held: float | None = None  # in the dispatcher's queue
    goodput: float | None = None  # these three only where jobs can be lost
    shed_share: float | None = None
    timed_out_share: float | None = None
    utilisation: list[float] | None = None
    settled: bool | None = None
    estimate_bias: float | None = None
    estimate_bias_ci95: float | None = None
    estimate_spread: float | None = None

    kind: str | None = None
    method: str | None = None
    truncation_error: float | None = None

    mean_lateness: float | None = None
    p99_lateness: float | None = None
    max_lateness: float | None = None
    mean_overhead: float | None = None
    p99_overhead: float | None = None
    replay_decisions: int | None = None
    replay_matches: int | None = None

    # New keys go last, since a sweep's CSV file has its columns in this order.
    mean_slowdown: float | None = None
    mean_slowdown_ci95: float | None = None
    lost_share: float | None = None
    by_server: list[ServerResult] | None = None
    replications: int | None = None
    first_server_share: float | None = None  # only if the jobs have keys
    first_server_share_ci95: float | None = None
    mean_first_token: float | None = None  # these seven only for a language model
    mean_first_token_ci95: float | None = None
    p99_first_token: float | None = None
    mean_between_tokens: float | None = None
    mean_between_tokens_ci95: float | None = None
    cache_hit_rate: float | None = None
    cache_hit_rate_ci95: float | None = None
    idle_overhead: float | None = None  # these six only for a live run that was calibrated
    idle_overhead_ci95: float | None = None
    calibrated_response: float | None = None
    calibrated_response_ci95: float | None = None
    calibrated_difference: float | None = None
    calibrated_difference_ci95: float | None = None


@dataclass
class Difference:
    """The means of one run minus those of another run on the same jobs."""

    policy: str
    source: ResultSource
    other_policy: str
    other_source: ResultSource
    mean_response: float
    mean_response_ci95: float | None
    within_noise: bool  # of the mean response
    mean_weighted_response: float | None = None
    mean_weighted_response_ci95: float | None = None
    mean_cost: float | None = None
    mean_cost_ci95: float | None = None
    mean_first_token: float | None = None
    mean_first_token_ci95: float | None = None


@dataclass
class ExperimentResults:
    seed: int
    scenario: dict[str, Any]
    speedup: float | None = None
    results: list[ResultRow] = field(default_factory=list)
    differences: list[Difference] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    trace: TraceSummary | None = None

    def find(self, policy: str, source: ResultSource) -> ResultRow | None:
        rows = (row for row in self.results if (row.policy, row.source) == (policy, source))
        return next(rows, None)

    def has_tokens(self) -> bool:
        """Whether the servers are for a language model."""
        return any(group["discipline"] == BATCHING for group in self.scenario["servers"])

    def measures(self) -> list[str]:
        """The mean response, and the other means that matter in this scenario."""
        if self.has_tokens():
            return ["mean_response", "mean_first_token"]
        if any(group["fee"] or group["fee_per_size"] for group in self.scenario["servers"]):
            return ["mean_response", "mean_cost"]
        varied = self.scenario["workload"]["value"]["dist"] != "constant"
        varied |= any("value" in each for each in self.scenario["workload"].get("classes", ()))
        if varied or any(row.value_classes for row in self.results):
            return ["mean_response", "mean_weighted_response"]
        return ["mean_response"]

    def to_json(self) -> str:
        content = asdict(self)
        del content["trace"]
        return as_json(content, self.trace)


def as_json(content: Mapping[str, Any], trace: TraceSummary | None = None) -> str:
    if trace is not None:
        warnings = [*trace.warnings, *content.get("warnings", ())]
        content = {"trace": trace.to_json(), **content, "warnings": warnings}
    return json.dumps(
        {"format": FORMAT, "compiled": is_compiled(), **content}, indent=1, default=str
    )


def measured_row(
    policy: str, source: ResultSource, stats: Statistics, knows_servers: bool = True
) -> ResultRow:
    row = ResultRow(policy, source, jobs=stats.counted())
    _add_classes_and_losses(row, stats)
    if not row.jobs:
        return row
    response = mean_of(stats, "response")
    row.mean_response, row.mean_response_ci95 = response.mean, response.half_width
    row.settled = response.settled
    weighted = mean_of(stats, "weighted_response")
    row.mean_weighted_response, row.mean_weighted_response_ci95 = weighted.mean, weighted.half_width
    add_percentiles(row, stats.histogram)
    _add_tokens(row, stats)
    has_service_times = not stats.system.has_batching  # a batch serves its jobs together
    if knows_servers and has_service_times:
        wait, cost = mean_of(stats, "wait"), mean_of(stats, "cost")
        row.mean_wait, row.mean_wait_ci95 = wait.mean, wait.half_width
        row.mean_cost, row.mean_cost_ci95 = cost.mean, cost.half_width
    if knows_servers:
        duration = stats.last_completion - stats.first_arrival
        row.utilisation = [server.busy / duration if duration else 0.0 for server in stats.servers]
        if len(stats.servers) <= MAX_LISTED_SERVERS:
            row.by_server = [_server(stats, *e, duration) for e in enumerate(row.utilisation)]
        if (first := mean_of_part([b.at_first_server for b in stats.batches])[1]) is not None:
            row.first_server_share, row.first_server_share_ci95 = first.mean, first.half_width
    slowdown = mean_of_part([batch.slowdowns for batch in stats.batches])[1]
    if slowdown is not None and has_service_times:
        row.mean_slowdown, row.mean_slowdown_ci95 = slowdown.mean, slowdown.half_width
    background_jobs, background = mean_of_part([batch.background for batch in stats.batches])
    if background is not None:
        row.background_jobs, row.mean_background_response = background_jobs, background.mean
        row.mean_background_response_ci95 = background.half_width
        row.controlled_jobs, controlled = mean_of_part([b.controlled for b in stats.batches])
        if controlled is not None:
            row.mean_controlled_response = controlled.mean
            row.mean_controlled_response_ci95 = controlled.half_width
    if len(stats.floors) > 1:
        row.value_classes = []
        for index, floor in enumerate(stats.floors):
            jobs, own = mean_of_part([batch.classes[index] for batch in stats.batches])
            if own is not None:
                row.value_classes.append(ValueClassResult(floor, jobs, own.mean, own.half_width))
    samples, bias = mean_of_part([batch.estimate_errors for batch in stats.batches])
    if bias is not None:
        row.estimate_bias, row.estimate_bias_ci95 = bias.mean, bias.half_width
        variance = stats.estimate_squared_error / samples - bias.mean**2
        row.estimate_spread = math.sqrt(max(0.0, variance))
    return row


def add_percentiles(row: ResultRow, responses: Histogram) -> None:
    row.p50_response, row.p90_response, row.p95_response, row.p99_response, row.p999_response = (
        responses.quantile(share) for share in (0.5, 0.9, 0.95, 0.99, 0.999)
    )


def _add_tokens(row: ResultRow, stats: Statistics) -> None:
    jobs, first = mean_of_part([batch.first_tokens for batch in stats.batches])
    if first is None or stats.first_token_histogram is None:
        return
    row.mean_first_token, row.mean_first_token_ci95 = first.mean, first.half_width
    row.p99_first_token = stats.first_token_histogram.quantile(0.99)
    row.settled = row.settled and first.settled
    has_intervals = jobs >= BATCHES  # these parts count tokens, so they cannot tell
    if gap := mean_of_part([batch.token_gaps for batch in stats.batches])[1]:
        row.mean_between_tokens = gap.mean
        row.mean_between_tokens_ci95 = gap.half_width if has_intervals else None
    if hits := mean_of_part([batch.cached_tokens for batch in stats.batches])[1]:
        row.cache_hit_rate = hits.mean
        row.cache_hit_rate_ci95 = hits.half_width if has_intervals else None


def _server(stats: Statistics, number: int, utilisation: float, duration: float) -> ServerResult:
    totals, system = stats.servers[number], stats.system
    jobs, seconds, half_width = int(totals.responses.count), totals.responses.total, None
    if stats.batches[0].servers:
        jobs, own = mean_of_part([batch.servers[number] for batch in stats.batches])
        seconds, half_width = (jobs * own.mean, own.half_width) if own else (0.0, None)
    # By Little's law, if a job's whole response time is spent at its server and counted.
    elsewhere = system.holds_jobs or system.network_delay or system.feedback.probes
    length = None if elsewhere or system.client_timeout or not duration else seconds / duration
    mean = seconds / jobs if jobs else None
    return ServerResult(number, jobs, totals.lost, mean, half_width, length, utilisation)


def _add_classes_and_losses(row: ResultRow, stats: Statistics) -> None:
    system, sent = stats.system, int(stats.jobs)
    unanswered = [stats.unanswered[end] for end in (SHED, TIMED_OUT, LOST)]
    if system.holds_jobs and stats.held.count:
        row.mean_held = stats.held.total / int(stats.held.count)
    if system.loses_jobs:
        row.goodput = system.arrival_rate * stats.counted() / sent
        row.shed_share, row.timed_out_share, row.lost_share = (sum(e) / sent for e in unanswered)
    for number, job_class in enumerate(system.classes):
        jobs, own = mean_of_part([batch.paths[number] for batch in stats.batches])
        found = ClassResult(job_class.path, jobs, None)
        if own is not None:
            found.mean_response, found.mean_response_ci95 = own.mean, own.half_width
        counts = [each[number] for each in unanswered]
        if system.loses_jobs and (total := jobs + sum(counts)):
            found.shed_share, found.timed_out_share, found.lost_share = (n / total for n in counts)
        row.classes = [*(row.classes or ()), found]


def compare_runs(
    one: tuple[ResultRow, Statistics], other: tuple[ResultRow, Statistics]
) -> Difference:
    gap, weighted, cost = (
        difference(one[1], other[1], name) for name in ("response", "weighted_response", "cost")
    )
    found = Difference(
        one[0].policy,
        one[0].source,
        other[0].policy,
        other[0].source,
        gap.mean,
        gap.half_width,
        within_noise=gap.half_width is None or abs(gap.mean) <= gap.half_width,
        mean_weighted_response=weighted.mean,
        mean_weighted_response_ci95=weighted.half_width,
    )
    if one[0].mean_cost is not None and other[0].mean_cost is not None:
        found.mean_cost, found.mean_cost_ci95 = cost.mean, cost.half_width
    first_tokens = ([batch.first_tokens for batch in stats.batches] for _, stats in (one, other))
    if first := difference_of_parts(*first_tokens):
        found.mean_first_token, found.mean_first_token_ci95 = first.mean, first.half_width
    return found


def compare_policies(runs: list[tuple[ResultRow, Statistics]]) -> list[Difference]:
    """Every pair of the runs that have a mean."""
    measured = [run for run in runs if run[0].mean_response is not None]
    return [compare_runs(later, earlier) for earlier, later in combinations(measured, 2)]
