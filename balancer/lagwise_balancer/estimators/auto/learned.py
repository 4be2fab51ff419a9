"""The estimate of `auto`: it learns the speeds, the delay and the number of replicas."""

import math
from typing import final

from mypy_extensions import i64

from lagwise_balancer.estimators.auto.constants import (
    MAX_OBSERVED_EXCESS,
    MAX_REPLICAS,
    REPLICA_MEMORY,
    THROUGHPUT_MEMORY,
)
from lagwise_balancer.estimators.auto.replicas import ReplicaAware, ReplicaModel
from lagwise_balancer.estimators.auto.speeds import Speed, Speeds
from lagwise_balancer.estimators.estimates import NO_EPOCH, Estimate
from lagwise_balancer.model.report import Report
from lagwise_balancer.model.rng import Rng


@final
class ReplicaCounter:
    """Infers the number of replicas from the share of the reported jobs that are our own."""

    def __init__(self) -> None:
        self.replicas = ReplicaModel(1.0)
        self.all_jobs = 0.0
        self.own_jobs = 0.0

    def count(self, all_jobs: float, own_jobs: float) -> None:
        self.all_jobs += all_jobs - self.all_jobs / REPLICA_MEMORY
        self.own_jobs += own_jobs - self.own_jobs / REPLICA_MEMORY
        ratio = (self.all_jobs + 1.0) / (self.own_jobs + 1.0)
        self.replicas.count = min(max(1.0, ratio), MAX_REPLICAS)

    def inherit(self, earlier: "ReplicaCounter") -> None:
        self.all_jobs, self.own_jobs = earlier.all_jobs, earlier.own_jobs
        self.replicas.count = earlier.replicas.count


@final
class Throughput:
    """Completions per second of an average server with a queue, from the gaps between reports.

    Long queues weigh more, since they fill more slots. It cannot overstate what a server can do.
    """

    def __init__(self) -> None:
        self.completions = 0.0
        self.seconds = 0.0

    def count(self, queue_length: float, completions: float, seconds: float) -> None:
        self.completions += queue_length * completions - self.completions / THROUGHPUT_MEMORY
        self.seconds += queue_length * seconds - self.seconds / THROUGHPUT_MEMORY


class Learned(ReplicaAware):
    """`weight`, `service_rate` and `slots` are derived from what all servers' reports have taught.

    Invariant: every use of them follows a `_derive_rates`. So no result depends on when the
    estimate was last read.
    """

    def __init__(
        self, number: int, speeds: Speeds, replica_counter: ReplicaCounter, throughput: Throughput
    ) -> None:
        super().__init__(0.0, 1.0, 0.0, replica_counter.replicas, True, True)
        self.number = number
        self.speeds = speeds
        self.speed: Speed = speeds.servers[number]
        self.replica_counter = replica_counter
        self.completed_at = 0.0
        self.throughput = throughput

    def on_report(self, report: Report, now: float) -> bool:
        if report.position > 0:
            self._learn_from_job(report, now)
        waiting, since = float(self.reported_length), self.reported_at
        taken = super().on_report(report, now)
        if not report.snapshot:
            seconds = max(0.0, self.reported_at - since) / self.speed.slowness
            self.throughput.count(waiting, 1.0 if report.position > 0 else 0.0, seconds)
        return taken

    def on_poll(self, report: Report, now: float) -> bool:
        self.replica_counter.count(float(report.queue_length), float(report.own_jobs))
        self._derive_rates()
        return super().on_poll(report, now)

    def on_peer_speed(self, offset: float, precision: float) -> bool:
        return self.speeds.adopt(self.speed, offset, precision)

    def inherit(self, earlier: Estimate, now: float) -> None:
        if isinstance(earlier, Learned):
            self.speeds.inherit(earlier.speeds)
            self.speed = self.speeds.servers[self.number] = earlier.speed
            self.replica_counter.inherit(earlier.replica_counter)
            self.completed_at, self.extra_work = earlier.completed_at, earlier.extra_work
            self.throughput.completions = earlier.throughput.completions
            self.throughput.seconds = earlier.throughput.seconds
        super().inherit(earlier, now)

    def queue_length(self, now: float) -> float:
        self._derive_rates()
        return super().queue_length(now)

    def hedged_queue_length(self, now: float, rng: Rng) -> float:
        if self._drains():
            return super().hedged_queue_length(now, rng)
        return float(self.upper_bound())  # responses come at once, so there is nothing to guess

    def slowness(self) -> float:
        return self.speed.slowness

    def max_drain(self, jobs: float) -> float:
        return 0.0

    def epoch(self) -> i64:
        return NO_EPOCH if self._drains() else self.speeds.decayed_at

    def _drains(self) -> bool:
        """With acks or polls it does, at a rate that every report of the pool changes."""
        return self.replicas.hears_acks or self.replicas.capacity > 0.0

    def _learn_from_job(self, report: Report, now: float) -> None:
        gap = math.inf
        if not report.snapshot:  # acks tell of every replica's jobs
            self.replica_counter.count(1.0, 1.0 if report.job > 0 else 0.0)
            gap = now - report.age - self.completed_at
            self.completed_at = max(self.completed_at, now - report.age)
        if self.replicas.capacity > 0.0:
            self._observe_excess()
        if min(report.sojourn, gap) > 0.0:
            time = report.sojourn / report.weight
            self.speeds.learn(self.speed, float(report.position), time, gap)

    def _observe_excess(self) -> None:
        """Other replicas' jobs lengthen our response times, and so already count as slowness.

        If polls counted them again, each replica would be driven onto servers of its own. So that
        effect is subtracted from the polls, except for an excess far beyond a queue's swings.
        """
        self._derive_rates()
        limit = MAX_OBSERVED_EXCESS * math.sqrt(self.poll_stats.variance)
        self.observed_excess = min(max(self.poll_stats.excess(self.share()), -limit), limit)

    def _derive_rates(self) -> None:
        """Until a service time is known, the rate stays 0 and nothing drains."""
        time, seen = self.speeds.service_time, self.throughput
        self.weight = 1.0 / self.speed.slowness
        if time > 0.0:
            rate = seen.completions / seen.seconds if seen.seconds > 0.0 else 1.0 / time
            self.service_rate, self.slots = rate / self.speed.slowness, max(1.0, rate * time)
