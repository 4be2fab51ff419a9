"""Running totals of a run, simulated or live, in memory that does not grow with the jobs."""

import math
from bisect import bisect_left
from collections.abc import Callable
from itertools import accumulate
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from lagwise_balancer.model.job import Job
from lagwise_balancer.model.system import ServerFacts, System
from lagwise_balancer.model.value_classes import class_floors, class_of
from lagwise_balancer.simulator.first_servers import FirstServers

BATCHES: Final = 80
MAX_SERVERS_WITH_MEANS: Final = 8  # servers that each get a mean response of their own
# Response times are counted in buckets 1% wide, from 1e-13 s to 1e17 s.
BUCKET_WIDTH: Final = 0.01
MIN_LOG: Final = -30.0
BUCKETS: Final = 7_000
PENDING_TIMES: Final = 64
# How a job can end.
DONE: Final = "done"
SHED: Final = "shed"  # by its dispatcher
TIMED_OUT: Final = "timed out"
LOST: Final = "lost"  # at a server that was full or down


@final
class PartialSum:
    """The sum of some of a batch's numbers, such as the responses of one kind of job."""

    def __init__(self) -> None:
        self.count: i64 = 0
        self.total = 0.0

    def add(self, number: float) -> None:
        self.count += 1
        self.total += number

    def add_many(self, count: i64, total: float) -> None:
        self.count += count
        self.total += total


@final
class Batch:
    """Sums over jobs that arrived one after another."""

    def __init__(self, classes: int, paths: int, servers: int) -> None:
        self.jobs: i64 = 0
        self.response = 0.0
        self.wait = 0.0
        self.weighted_response = 0.0
        self.cost = 0.0
        self.slowdowns: Final = PartialSum()
        self.controlled = PartialSum()
        self.background = PartialSum()
        self.classes = [PartialSum() for _ in range(classes)]
        self.paths = [PartialSum() for _ in range(paths)]
        self.servers: Final = [
            PartialSum() for _ in range(servers if servers <= MAX_SERVERS_WITH_MEANS else 0)
        ]
        self.estimate_errors = PartialSum()
        self.at_first_server = PartialSum()  # 1 or 0 for each job with a key
        self.first_tokens = PartialSum()  # these three only for a language model
        self.token_gaps = PartialSum()  # counts gaps, not jobs
        self.cached_tokens = PartialSum()  # counts prompt tokens


@final
class ServerStatistics:
    def __init__(self, facts: ServerFacts) -> None:
        self.rate: float = facts.slot_rate
        self.slots = float(facts.slots)
        self.fee: float = facts.fee
        self.fee_per_size: float = facts.fee_per_size
        self.busy = 0.0
        self.responses = PartialSum()  # in a pool too large for the batches to keep them
        self.lost = 0


@mypyc_attr(acyclic=True)
class Bucket:
    """A count that, unlike an int in a list, needs no new object to go up."""

    def __init__(self) -> None:
        self.jobs: i64 = 0


@final
@mypyc_attr(acyclic=True)
class PendingTime:
    def __init__(self) -> None:
        self.seconds = 0.0


@final
class Histogram:
    """Times go to their buckets many at once, so that the processor overlaps the logarithms."""

    def __init__(self) -> None:
        self.buckets: Final = [Bucket() for _ in range(BUCKETS)]
        self._pending: Final = [PendingTime() for _ in range(PENDING_TIMES)]
        self._waiting: i64 = 0
        self.minimum = math.inf
        self.maximum = 0.0

    def add(self, time: float) -> None:
        self.minimum = min(self.minimum, time)
        self.maximum = max(self.maximum, time)
        pending = self._pending[self._waiting]
        pending.seconds = time
        self._waiting += 1
        if self._waiting == PENDING_TIMES:
            self._flush()

    def _flush(self) -> None:
        for number in range(self._waiting):
            time = self._pending[number].seconds
            place = (math.log(time) - MIN_LOG) / BUCKET_WIDTH if time > 0.0 else 0.0
            self.buckets[i64(min(max(place, 0.0), BUCKETS - 1.0))].jobs += 1
        self._waiting = 0

    def counts(self) -> list[int]:
        self._flush()
        return [int(each.jobs) for each in self.buckets]

    def merge(self, counts: list[int], minimum: float, maximum: float) -> None:
        """Add the times of another histogram."""
        for bucket, jobs in zip(self.buckets, counts, strict=True):
            bucket.jobs += jobs
        self.minimum = min(self.minimum, minimum)
        self.maximum = max(self.maximum, maximum)

    def quantile(self, share: float) -> float:
        """The least time that `share` of the jobs did not exceed, placed within its bucket."""
        totals = list(accumulate(self.counts()))
        wanted = share * totals[-1]
        bucket = bisect_left(totals, wanted)
        beyond = (totals[bucket] - wanted) / int(self.buckets[bucket].jobs)
        time = math.exp(MIN_LOG + (bucket + 1 - beyond) * BUCKET_WIDTH)
        return min(max(time, self.minimum), self.maximum)


@final
class Statistics:
    """Counts the `jobs` jobs that follow the first `warmup`, in whatever order they complete."""

    def __init__(self, system: System, warmup: int, jobs: int) -> None:
        self.warmup: i64 = warmup
        self.jobs: i64 = jobs
        self.floors = class_floors(system)
        self.system = system
        paths = len(system.classes)
        self.batches = [Batch(len(self.floors), paths, len(system.rates)) for _ in range(BATCHES)]
        self.has_paths = paths > 0
        self.has_background: bool = system.background_share > 0
        self.has_value_classes = len(self.floors) > 1
        self._batch = self.batches[0]  # the one used last, and the range of its jobs
        self._batch_start: i64 = 0
        self._batch_end: i64 = 0
        self.unanswered = {end: [0] * max(1, paths) for end in (SHED, TIMED_OUT, LOST)}  # by class
        self.held = PartialSum()
        self.servers: Final = [ServerStatistics(facts) for facts in system.servers]
        self.fastest: float = max([server.rate for server in self.servers])
        self.histogram = Histogram()
        self.first_token_histogram: Histogram | None = None  # made when it is needed
        self.first_servers: FirstServers | None = None  # if the jobs have keys
        self.first_arrival = math.inf
        self.last_completion = 0.0
        self.estimate_squared_error = 0.0
        # Told of every job, with its server, its response time if it has one, and how it ended.
        self.on_job: Callable[[Job, int, float | None, str], None] | None = None
        self.by_job: dict[int, tuple[int, float]] = {}
        self.tokens_by_job: dict[int, tuple[float, int]] | None = None  # first token, and cached

    def keep_jobs(self) -> None:
        """For a short run that is compared job by job, `by_job` gets each server and response."""
        kept: dict[int, tuple[int, float]] = {}
        self.by_job = kept
        self.tokens_by_job = {}

        def keep(job: Job, server: int, response: float | None, _: str) -> None:
            if response is not None:
                kept[job.index] = (server, response)

        self.on_job = keep

    def record(self, job: Job, server: i64, response: float) -> None:
        """Count a completed job. `server` is negative if it is not known."""
        if self.on_job is not None:
            self._tell(job, server, response, DONE)
        if job.index < self.warmup:
            return
        batch = self._batch_of(job.index)
        batch.jobs += 1
        batch.response += response
        batch.weighted_response += job.value * response
        if job.size > 0.0:
            batch.slowdowns.add(response * self.fastest / job.size)
        if self.has_background:
            (batch.background if job.background >= 0 else batch.controlled).add(response)
        if self.has_value_classes:
            batch.classes[class_of(job.value, self.floors)].add(response)
        if self.has_paths:
            batch.paths[job.job_class].add(response)
        if server >= 0:
            totals = self.servers[server]
            service = job.size / totals.rate
            excess = response - service
            wait = 0.5 * (excess + abs(excess))  # the greater of it and 0, with no branch to guess
            totals.busy += service / totals.slots
            (batch.servers[server] if batch.servers else totals.responses).add(response)
            batch.wait += wait
            batch.cost += totals.fee + totals.fee_per_size * job.size + job.value * wait
            if self.first_servers is not None and job.background < 0:
                batch.at_first_server.add(1.0 if server == self.first_servers.of(job) else 0.0)
        self.histogram.add(response)
        self.first_arrival = min(self.first_arrival, job.arrival)
        self.last_completion = max(self.last_completion, job.arrival + response)

    def record_tokens(
        self,
        job: Job,
        server: i64,
        first_token: float,
        response: float,
        output_tokens: i64,
        prompt_tokens: i64,
        cached_tokens: i64,
    ) -> None:
        """Besides `record`, for an answer of a language model. Times count from the arrival.

        `cached_tokens` is negative if the server did not tell it.
        """
        if self.tokens_by_job is not None:
            self.tokens_by_job[job.index] = (first_token, cached_tokens)
        if job.index < self.warmup:
            return
        batch = self._batch_of(job.index)
        batch.first_tokens.add(first_token)
        if self.first_token_histogram is None:
            self.first_token_histogram = Histogram()
        self.first_token_histogram.add(first_token)
        if output_tokens > 1:
            batch.token_gaps.add_many(output_tokens - 1, response - first_token)
        if cached_tokens >= 0 and prompt_tokens > 0:
            batch.cached_tokens.add_many(prompt_tokens, float(cached_tokens))
            if server >= 0:  # `record` took the whole prompt for work
                totals = self.servers[server]
                totals.busy -= job.size * float(cached_tokens) / float(prompt_tokens) / totals.rate

    def record_held(self, job: Job, seconds: float) -> None:
        if job.index >= self.warmup:
            self.held.add(seconds)

    def record_lost(self, job: Job, server: i64, end: str) -> None:
        """A job that got no answer. One that has timed out at a server is still work there."""
        self._tell(job, server, None, end)
        if job.index < self.warmup:
            return
        self.unanswered[end][job.job_class] += 1
        if server >= 0:
            totals = self.servers[server]
            totals.lost += end == LOST
            done = job.size - job.work if end == LOST else job.size
            totals.busy += done / totals.rate / totals.slots
        self.first_arrival = min(self.first_arrival, job.arrival)
        self.last_completion = max(self.last_completion, job.arrival)

    def counted(self) -> int:
        return sum(int(batch.jobs) for batch in self.batches)

    def record_estimate(self, index: i64, error: float) -> None:
        self._batch_of(index).estimate_errors.add(error)
        self.estimate_squared_error += error * error

    def _tell(self, job: Job, server: int, response: float | None, end: str) -> None:
        on_job = self.on_job
        if on_job is not None:
            on_job(job, server, response, end)

    def _batch_of(self, index: i64) -> Batch:
        if not self._batch_start <= index < self._batch_end:  # a division takes long
            self._find_batch(index)
        return self._batch

    def _find_batch(self, index: i64) -> None:
        number = (index - self.warmup) * BATCHES // self.jobs
        self._batch = self.batches[number]
        self._batch_start = self.warmup + (number * self.jobs + BATCHES - 1) // BATCHES
        self._batch_end = self.warmup + ((number + 1) * self.jobs + BATCHES - 1) // BATCHES
