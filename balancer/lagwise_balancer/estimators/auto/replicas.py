"""Estimates for a server that other replicas of the dispatcher use too.

The replicas get the same reports and follow the same rule. So while we favour a server, they do as
well, and each job that we sent there stands for some of theirs that no report covers yet. Counting
those prevents herding, in which every replica picks the server that last looked best.
"""

import math
from typing import final

from mypy_extensions import i64

from lagwise_balancer.estimators.auto.constants import (
    DELAY_MEMORY,
    EXACT_SENDS,
    NOISE_EXPONENT,
    NOISE_SCALE,
    POLL_MEMORY,
    POLL_STANDARD_ERRORS,
    RECENT_SEND_WEIGHT,
    REPLICA_MEMORY,
    UNDRAINED_PER_SILENCE,
    UNDRAINED_SHARE,
)
from lagwise_balancer.estimators.estimates import DatedEstimate, Estimate
from lagwise_balancer.model.report import Report
from lagwise_balancer.model.rng import Rng


@final
class ReplicaModel:
    """All the replicas that send to the pool. One dispatcher's estimates share this object."""

    def __init__(self, count: float) -> None:
        self.count = count  # all jobs, over ours
        self.external_jobs = 0.0  # these two are running sums over the polls
        self.capacity = 0.0
        self.hears_acks = False  # whether some server's estimate has measured a delay

    def add_poll(self, external_jobs: float, weight: float) -> None:
        self.external_jobs += external_jobs - self.external_jobs / REPLICA_MEMORY
        self.capacity += weight - self.capacity / REPLICA_MEMORY


@final
class PollStatistics:
    """The running mean and variance of the external jobs in one server's polls."""

    def __init__(self) -> None:
        self.count = 0.0
        self.mean = 0.0
        self.variance = 0.0

    def add(self, jobs: float) -> None:
        self.count = min(self.count + 1.0, POLL_MEMORY)
        residual = jobs - self.mean
        self.mean += residual / self.count
        self.variance += (residual * (jobs - self.mean) - self.variance) / self.count

    def excess(self, share: float) -> float:
        """Its mean less its share of the pool's jobs, as far as that stands out from the noise."""
        excess, noise = self.mean - share, self.variance + self.mean + 1.0
        threshold = POLL_STANDARD_ERRORS * POLL_STANDARD_ERRORS * noise / (self.count + 1e-9)
        return excess - threshold / excess if excess * excess > threshold else 0.0


class ReplicaAware(DatedEstimate):
    """The delay-aware estimate as a fluid model, with the unreported jobs of other replicas."""

    def __init__(
        self,
        service_rate: float,
        slots: float,
        delay: float,
        replicas: ReplicaModel,
        knows_arrivals: bool,
        measures_delay: bool,
    ) -> None:
        super().__init__(service_rate)
        self.slots = slots
        self.delay = delay
        self.replicas = replicas
        self.knows_arrivals = knows_arrivals  # of external jobs, or else only their completions
        self.measures_delay = measures_delay
        self.delays_measured = 0.0
        self.poll_stats = PollStatistics()
        self.weight = service_rate  # external jobs are expected in proportion to this
        self.observed_excess = 0.0  # the part of the polls' excess that already counts as slowness

    def on_report(self, report: Report, now: float) -> bool:
        if self.measures_delay and not report.snapshot:
            self.delays_measured = min(self.delays_measured + 1.0, DELAY_MEMORY)
            self.delay += (report.age - self.delay) / self.delays_measured
            self.replicas.hears_acks = True
        return super().on_report(report, now)

    def inherit(self, earlier: Estimate, now: float) -> None:
        if isinstance(earlier, ReplicaAware) and self.measures_delay and earlier.measures_delay:
            self.delay, self.delays_measured = earlier.delay, earlier.delays_measured
            self.replicas.hears_acks |= self.delays_measured > 0.0
        super().inherit(earlier, now)

    def inherit_polls(self, earlier: Estimate) -> None:
        super().inherit_polls(earlier)
        if isinstance(earlier, ReplicaAware) and type(earlier) is type(self):  # weights of one unit
            self.poll_stats, self.observed_excess = earlier.poll_stats, earlier.observed_excess
            self.replicas.external_jobs = earlier.replicas.external_jobs
            self.replicas.capacity = earlier.replicas.capacity

    def on_poll(self, report: Report, now: float) -> bool:
        if not super().on_poll(report, now):
            return False
        self.replicas.add_poll(float(self.external_jobs), self.weight)
        self.poll_stats.add(float(self.external_jobs))
        return True

    def queue_length(self, now: float) -> float:
        jobs = self._by_reports(now)
        return jobs + self._by_poll(now) if self.replicas.capacity > 0.0 else jobs

    def hedged_queue_length(self, now: float, rng: Rng) -> float:
        """Over a long delay the fluid model drains every server alike. Three terms correct that.

        A server that was busy, and above all one that fell silent, may be stuck on a long job.
        Counting our latest jobs in part spreads them evenly. And noise that grows with the jobs
        that other replicas may have sent meanwhile keeps the replicas from all agreeing.
        """
        jobs, potential = self.queue_length(now), self.service_rate * min(self.delay, now)
        if potential <= 0.0:
            return jobs
        start = max(self.reported_at, now - self.delay)
        recent = len(self.send_times) - self.first_sent_after(start)
        known = float(self.upper_bound() - recent)
        silence = (start - self.reported_at) * self.service_rate / self.slots
        undrained = min(1.0, UNDRAINED_SHARE + UNDRAINED_PER_SILENCE * silence)
        jobs += undrained * (known - self._drained(known, self.delay))
        drained_part = 1.0 - math.exp(-potential / self.slots)
        jobs += RECENT_SEND_WEIGHT * float(recent) * drained_part * math.sqrt(self.replicas.count)
        unseen = potential * (1.0 - 1.0 / self.replicas.count)
        if unseen > 0.0:
            jobs += NOISE_SCALE * min(unseen, math.pow(unseen, NOISE_EXPONENT)) * rng.uniform()
        return jobs

    def max_drain(self, jobs: float) -> float:
        return math.inf  # the noise is drawn afresh for each decision

    def share(self) -> float:
        """This server's expected part of the external jobs that polls find in the pool."""
        return self.weight * self.replicas.external_jobs / self.replicas.capacity

    def _by_reports(self, now: float) -> float:
        times, replicas = self.send_times, self.replicas.count
        start = max(self.reported_at, now - self.delay)
        unadmitted = self.tickets - self.admitted
        first = self.first_sent_after(start)
        recent = len(times) - first
        earlier = float(unadmitted - recent) * (1.0 if self.knows_arrivals else replicas)
        jobs = float(self.reported_length) + earlier
        if start >= now:
            return jobs
        if recent > EXACT_SENDS:
            first = len(times) - EXACT_SENDS
            span, sent = times[first] - start, replicas * float(recent - EXACT_SENDS)
            # Unless the server is overloaded, little of these is left, whenever they came.
            jobs = self._drained(self._drained(jobs, span / 16.0) + sent, 15.0 * span / 16.0)
            start = times[first]
        for place in range(first, i64(len(times))):
            jobs = self._drained(jobs, times[place] - start) + replicas
            start = times[place]
        return self._drained(jobs, now - start)

    def _drained(self, jobs: float, seconds: float) -> float:
        """At the full rate while every slot is busy, and then each job at its own."""
        potential = self.service_rate * seconds
        queued = max(0.0, jobs - self.slots)
        if potential <= queued:
            return jobs - potential
        return (jobs - queued) * math.exp((queued - potential) / self.slots)

    def _by_poll(self, now: float) -> float:
        """The external jobs. As a poll ages, it gives way to the typical number. It counts for
        less with more replicas, since all that saw it have acted on it too.
        """
        share = self.share()
        typical = max(0.0, share + self.poll_stats.excess(share) - self.observed_excess)
        if self.poll_stats.count == 0.0:
            return typical
        age = (now - self.polled_at) * self.service_rate / self.slots
        trust = math.exp(-age) / math.sqrt(self.replicas.count)
        return typical + trust * (float(self.external_jobs) - typical)
