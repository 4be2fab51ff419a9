"""The estimate of `auto` where it has its own responses, and also acks or the reports of peers.

Each job at a server is counted by exactly one source:

- our own, by the responses, which come at once;
- those of our peers, by their reports, unless the server's own readings are fresher;
- the rest, by the server's readings (acks, probes or a gauge), less what the first two explain.
"""

import math
from typing import final

from mypy_extensions import i64

from lagwise_balancer.estimators.auto.constants import (
    MIN_TRUST_TO_LEARN,
    RESPONSE_MEMORY,
    TRAFFIC_MEMORY,
    WARM_JOBS,
)
from lagwise_balancer.estimators.auto.learned import Learned, ReplicaCounter, Throughput
from lagwise_balancer.estimators.auto.speeds import Speeds
from lagwise_balancer.estimators.auto.staleness import LateCounts
from lagwise_balancer.estimators.estimates import NO_EPOCH, Estimate
from lagwise_balancer.estimators.history import CountHistory
from lagwise_balancer.estimators.running_mean import RunningMean
from lagwise_balancer.model.report import UNKNOWN_AGE, Report, polled
from lagwise_balancer.model.rng import Rng


@final
class PoolTraffic:
    """Our traffic and that of others, over the whole pool. One dispatcher's estimates share it."""

    def __init__(self, servers: int, has_readings: bool, has_peers: bool) -> None:
        self.servers = float(servers)
        self.has_readings = has_readings
        self.has_peers = has_peers
        self.in_flight: i64 = 0
        self.mean_in_flight = RunningMean(TRAFFIC_MEMORY)
        self.response_time = RunningMean(RESPONSE_MEMORY)
        self.peers = LateCounts()
        self.readings = LateCounts()  # a gauge gives only its delay: `ReplicaAware` weighs polls

    def on_send(self) -> None:
        self.mean_in_flight.add(float(self.in_flight))
        self.peers.mean_jobs.add(float(self.peers.jobs))
        self.readings.mean_jobs.add(float(self.readings.jobs))
        self._weigh()

    def on_peer_lost(self) -> None:
        """Its jobs leave the mean at once, since that moves only with our own traffic."""
        mean = self.peers.mean_jobs
        mean.value = min(mean.value, float(self.peers.jobs))
        self._weigh()

    def untrusted_jobs(self) -> float:
        """For an average server. They are taken to be spread in proportion to the speeds."""
        return (self.peers.untrusted_jobs() + self.readings.untrusted_jobs()) / self.servers

    def peers_are_fresher(self) -> bool:
        return self.has_peers and self.peers.delay.value <= self.readings.delay.value

    def oldest_reading(self) -> float:
        """The age that a reading still on its way may have: several times the mean."""
        return 4.0 * self.readings.delay.value

    def inherit(self, earlier: "PoolTraffic") -> None:
        self.mean_in_flight, self.response_time = earlier.mean_in_flight, earlier.response_time
        if self.has_peers:
            self.peers.inherit(earlier.peers)
        if self.has_readings:
            self.readings.inherit(earlier.readings)

    def _weigh(self) -> None:
        self.peers.weigh(self.mean_in_flight.value, self.response_time.value, self.servers)
        self.readings.weigh(self.mean_in_flight.value, self.response_time.value, self.servers)


@final
class Combined(Learned):
    """Invariant: `by_peers` and `by_acks` share no job, and `traffic` holds their sums."""

    def __init__(
        self,
        number: int,
        speeds: Speeds,
        replica_counter: ReplicaCounter,
        throughput: Throughput,
        traffic: PoolTraffic,
    ) -> None:
        super().__init__(number, speeds, replica_counter, throughput)
        self.traffic = traffic
        self.in_flight: i64 = 0
        self.responses = CountHistory()  # of the successful ones, in all
        self.responses_reported: i64 = 0  # those up to the time of the latest report
        self.peer_jobs = CountHistory()
        self.has_reading = False
        self.unexplained: i64 = 0  # the jobs in the latest ack that are neither ours nor a peer's
        self.by_peers: i64 = 0
        self.by_acks: i64 = 0
        self.met: dict[int, float] = {}  # by ticket: the others' jobs that it was believed to meet

    def on_send(self, now: float) -> None:
        super().on_send(now)
        if (others := self._trusted_jobs()) > 0.0:
            self.met[self.tickets] = others
        self.traffic.on_send()
        self._set_in_flight(self.in_flight + 1)

    def on_response(self, report: Report, now: float) -> None:
        self._set_in_flight(report.own_jobs)
        others = self.met.pop(report.job, 0.0)
        if report.position == 0:
            return
        traffic = self.traffic
        delay = max(traffic.peers.delay.value, traffic.oldest_reading())
        self.responses.set(self.responses.latest + 1, now, now - delay)
        if self.replicas.capacity > 0.0:
            self._observe_excess()
        if report.sojourn > 0.0:
            traffic.response_time.add(report.sojourn)
            # What the counts do not explain of the wait is put down to the server's speed. So as
            # trust in them falls, the speeds become those that responses alone would give.
            time = report.sojourn / report.weight
            self.speeds.learn(self.speed, float(report.position) + others, time, math.inf)

    def on_report(self, report: Report, now: float) -> bool:
        if report.snapshot and report.job > 0:  # a response, while no link is up
            self.on_response(report, now)
        elif not report.snapshot:
            self.traffic.readings.delay.add(report.age)
            if report.job == 0 and report.position > 0 and report.sojourn > 0.0:
                self._learn_from_other_job(report)
        if not Estimate.on_report(self, report, now):
            return False
        self.responses_reported = self.responses.at(self.reported_at)
        if self.polled_at == -math.inf:
            self.has_reading = not report.snapshot or report.queue_length > report.own_jobs
        self._explain_report()
        return True

    def on_poll(self, report: Report, now: float) -> bool:
        if self.polled_at > -math.inf:  # the mean age of the reading that was in use
            self.traffic.readings.delay.add((report.age + now - self.polled_at) / 2.0)
        self.has_reading = True
        self._divide()
        known = self.peer_jobs.at(now - report.age) if self.traffic.peers_are_fresher() else i64(0)
        jobs = max(report.queue_length - known, min(report.queue_length, report.own_jobs))
        rest = polled(report.server, jobs, report.own_jobs, report.admitted)
        rest.age = report.age
        if not super().on_poll(rest, now):
            return False
        self.polled_length = report.queue_length
        return True

    def on_peers(self, jobs: i64, age: float, now: float) -> None:
        traffic, delay = self.traffic, self.traffic.peers.delay
        if age != UNKNOWN_AGE:
            delay.add(age)
        then = now - (delay.value if age == UNKNOWN_AGE else age)
        self.peer_jobs.set(jobs, then, then - delay.value - traffic.oldest_reading())
        if then <= self.reported_at + delay.value:  # the ack overtook this report
            self._explain_report()
        else:
            self._divide()
        if age == UNKNOWN_AGE:
            traffic.on_peer_lost()

    def inherit(self, earlier: Estimate, now: float) -> None:
        super().inherit(earlier, now)
        if isinstance(earlier, Combined):
            self.traffic.inherit(earlier.traffic)
            self._set_in_flight(earlier.in_flight)
            self.responses, self.responses_reported = earlier.responses, earlier.responses_reported
            self.met = earlier.met
            self.has_reading = earlier.has_reading and self.traffic.has_readings
            if self.traffic.has_peers:
                self.peer_jobs = earlier.peer_jobs
        else:
            self._set_in_flight(self.own_jobs + self.tickets - self.admitted)
        self._explain_report()

    def queue_length(self, now: float) -> float:
        typical = self.traffic.untrusted_jobs()
        jobs = float(self._own_jobs()) + self._trusted_jobs() + typical / self.speed.slowness
        if self.replicas.capacity > 0.0:
            self._derive_rates()
            jobs += self._by_poll(now)
        return jobs

    def hedged_queue_length(self, now: float, rng: Rng) -> float:
        """Noise keeps the replicas from all choosing the server that last looked best.

        A server that has just answered us is preferred: the others do not know of that yet, so
        they will not rush there.
        """
        jobs, peers, readings = self.queue_length(now), self.traffic.peers, self.traffic.readings
        noise = peers.noise + readings.noise
        if noise == 0.0:
            return jobs
        main = peers if peers.response_bonus > readings.response_bonus else readings
        unshared = self.responses.latest - self.responses.at(now - main.delay.value)
        return jobs + noise * rng.uniform() - main.response_bonus * float(unshared)

    def epoch(self) -> i64:
        """Late counts are weighed afresh for every job, and so is their noise."""
        peers, readings = self.traffic.peers, self.traffic.readings
        plain = peers.trust == readings.trust == 1.0 and peers.noise + readings.noise == 0.0
        return self.speeds.decayed_at if plain and self.replicas.capacity == 0.0 else NO_EPOCH

    def _learn_from_other_job(self, ack: Report) -> None:
        """Only for a quick start, and with prompt acks. Later it would dilute the correction that
        our own responses make for the counts that we do not trust.
        """
        if self.speed.observed < WARM_JOBS and self.traffic.readings.trust > MIN_TRUST_TO_LEARN:
            self.speeds.learn(self.speed, float(ack.position), ack.sojourn, math.inf)

    def _own_jobs(self) -> i64:
        """Those in flight, and those that we gave up on until an ack says that they have ended."""
        unacked = self.own_jobs + self.tickets - self.admitted
        answered = self.responses.latest - self.responses_reported
        return min(unacked, max(self.in_flight, unacked - answered))

    def _trusted_jobs(self) -> float:
        peers, readings = self.traffic.peers, self.traffic.readings
        return peers.trust * float(self.by_peers) + readings.trust * float(self.by_acks)

    def _explain_report(self) -> None:
        others = self.reported_length - self.own_jobs
        # A peer's report is dated only to within its delay, so look that much later too.
        then, later = self.reported_at, self.reported_at + self.traffic.peers.delay.value
        explained = max(self.peer_jobs.at(then), self.peer_jobs.at(later))
        self.unexplained = max(i64(0), others - explained)
        self._divide()

    def _divide(self) -> None:
        traffic = self.traffic
        by_peers, by_acks = self.peer_jobs.latest, self.unexplained
        if self.has_reading and not traffic.peers_are_fresher():
            by_peers, by_acks = 0, max(i64(0), self.reported_length - self.own_jobs)
        traffic.peers.jobs += by_peers - self.by_peers
        traffic.readings.jobs += by_acks - self.by_acks
        self.by_peers, self.by_acks = by_peers, by_acks

    def _set_in_flight(self, jobs: i64) -> None:
        self.traffic.in_flight += jobs - self.in_flight
        self.in_flight = jobs
