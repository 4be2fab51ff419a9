"""The discrete-event loop.

At equal times completions come first, then reports, then jobs that waited for probes, then the
arrival. After the last arrival the stations drain, as they do in a live run.
"""

import math
import sys
from typing import Final, final

from mypy_extensions import i64

from balancer.knowledge.estimates import Estimate
from balancer.knowledge.own_jobs import OwnJobs
from balancer.knowledge.report import Report, snapshot
from balancer.model.agenda import Agenda, Entry
from balancer.model.chance import Chance
from balancer.model.distributions import Distribution
from balancer.model.job import Job
from balancer.model.stations import STATIONS, Station
from balancer.model.streams import JobStream
from balancer.model.system import System
from balancer.policies.router import Router
from balancer.simulator.stability import GrowthWatch
from balancer.simulator.tally import Tally

LEAST_SAMPLING_STRIDE: Final = 17  # a prime, so it does not beat with a short cycle of servers


@final
class Server:
    """The truth about one server, beside what the dispatcher makes of it."""

    def __init__(self, station: Station, estimate: Estimate, completion: Entry) -> None:
        self.station = station
        self.estimate = estimate
        self.completion = completion
        self.own = OwnJobs(0, 0)


@final
class Probing:
    """A job that waits at the dispatcher for the answers to its probes."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.answering: list[int] = []
        self.late: list[int] = []


class Simulation:
    """One policy on one job stream. `ack_delay` is None when acks never come."""

    def __init__(
        self,
        system: System,
        router: Router,
        stream: JobStream,
        ack_delay: Distribution | None,
        tally: Tally,
        seed: int,
    ) -> None:
        self.router = router
        self.stream = stream
        self.tally = tally
        self.perfect = router.estimate == "perfect"
        self.ack_delay = ack_delay
        # The dispatcher hears by one of these, or not at all.
        source = system.source if router.estimate is not None and not self.perfect else ""
        self.acks = self.perfect or (source == "ack" and ack_delay is not None)
        self.responses = source == "response"
        self.probes = source == "probe"
        self.own_arrivals = self.acks and router.interest("ack") == "own-arrivals"
        self.probe_timeout: float = system.probe_timeout
        self.probing: Agenda[Probing] = Agenda()
        self.delay_chance = Chance(seed, "delays")
        self.servers: list[Server] = []
        self.completions: Agenda[int] = Agenda()
        self.reports: Agenda[Report] = Agenda()
        self.reports_made: i64 = 0
        self.preloaded: i64 = 0
        self.growth = GrowthWatch(system)
        # Every estimate is checked against the truth once in so many arrivals: O(1) a job.
        self.sampling_stride: i64 = max(LEAST_SAMPLING_STRIDE, len(system.rates))
        self.next_sample: i64 = tally.warmup if router.estimate is not None else -1
        for number, rate in enumerate(system.rates):
            station = STATIONS[system.disciplines[number]](rate)
            completion = self.completions.add(number, math.inf)
            self.servers.append(Server(station, router.estimates[number], completion))

    def preload(self, server: int, sizes: list[float]) -> None:
        """Put jobs at a server at time 0, and let the dispatcher know."""
        for size in sizes:
            self.preloaded += 1
            self._admit(Job(-self.preloaded, 0.0, size, 0.0), server, 0.0)
        report = snapshot(server, 0, len(sizes), 0, 0.0)
        report.own_jobs = report.last_position = 0
        if not self.responses:
            self.router.hear(report, 0.0)

    def run(self, arrivals: int) -> None:
        """Play the next so many arrivals."""
        for _ in range(i64(arrivals)):
            job = self.stream.next()
            now = job.arrival
            if self.probes:
                self._end_probing(now)
            self._catch_up(now)
            if job.index == self.next_sample:
                self._sample_estimates(job.index, now)
            if job.background >= 0:
                self._admit(job, job.background, now)
                if self.perfect:
                    self._post(self._report(job.background), now)
            elif self.probes:
                self._probe(job)
            else:
                self._place(job, now, None)
            self.growth.note(job.size)

    def drain(self) -> None:
        self._end_probing(sys.float_info.max)
        self.acks = False
        while self.completions.next_due < math.inf:
            self._complete()

    def runaway(self) -> str | None:
        """Why the system is unstable, if the run has shown that it is."""
        limit = self.growth.longest_stable_queue()
        for number, server in enumerate(self.servers):
            if float(server.station.count) > limit:
                return (
                    f"the queue at server {number} keeps growing: "
                    f"{server.station.count} jobs after {self.stream.drawn} arrivals"
                )
        return None

    def _catch_up(self, now: float) -> None:
        while self.completions.next_due <= now:
            self._complete()
        # Reports change no station, so they can wait until a decision needs them.
        while self.reports.next_due <= now:
            heard_at = self.reports.next_due
            self.router.hear(self.reports.pop(), heard_at)

    def _probe(self, job: Job) -> None:
        probing, slowest = Probing(job), 0.0
        for number in self.router.query(job.arrival):
            delay = self._post(self._report(number), job.arrival)
            (probing.answering if delay <= self.probe_timeout else probing.late).append(number)
            slowest = max(slowest, delay)
        self.probing.add(probing, job.arrival + min(slowest, self.probe_timeout))

    def _end_probing(self, until: float) -> None:
        while self.probing.next_due <= until:
            now = self.probing.next_due
            probing = self.probing.pop()
            self._catch_up(now)
            for number in probing.late:
                self._count_own(number, now, 0)
            self._place(probing.job, now, probing.answering or probing.late)

    def _place(self, job: Job, now: float, queried: list[int] | None) -> None:
        number = self.router.choose(now, job.size, job.value, queried)
        job.ticket = self.router.send(number, now)
        self._admit(job, number, now)
        self.servers[number].own.admit(job.position)
        if self.own_arrivals:
            self._post(self._report(number), now)

    def _admit(self, job: Job, number: i64, now: float) -> None:
        server = self.servers[number]
        station = server.station
        station.admit(job, now)
        job.admitted_at = now
        job.position = station.count
        if station.due != server.completion.due:
            self.completions.move(server.completion, station.due)

    def _complete(self) -> None:
        number: i64 = self.completions.entries[0].item
        server = self.servers[number]
        station = server.station
        now = station.due
        job = station.finish()
        server.own.depart(job.ticket > 0)
        self.completions.move(server.completion, station.due)
        self.tally.record(job, number, now - job.arrival)
        if self.acks:
            report = self._report(number)
            report.job, report.position = job.ticket, job.position
            report.sojourn = now - job.admitted_at
            self._post(report, now)
        elif self.responses and job.ticket > 0:
            self._count_own(number, now, job.ticket)

    def _count_own(self, number: i64, now: float, ended: i64) -> None:
        server = self.servers[number]
        report = snapshot(number, 0, server.own.count, server.estimate.tickets, 0.0)
        report.job = ended
        self.router.hear(report, now)

    def _report(self, number: i64) -> Report:
        self.reports_made += 1
        server = self.servers[number]
        admitted = server.estimate.tickets  # a job arrives as it is sent
        report = Report(number, self.reports_made, server.station.count, admitted, 0.0)
        report.own_jobs, report.last_position = server.own.count, server.own.last_position
        return report

    def _post(self, report: Report, now: float) -> float:
        """Returns its delay."""
        if self.perfect or self.ack_delay is None:
            self.router.hear(report, now)
        else:
            report.age = self.ack_delay.draw(self.delay_chance)
            self.reports.add(report, now + report.age)
        return report.age

    def _sample_estimates(self, index: i64, now: float) -> None:
        self.next_sample += self.sampling_stride
        for server in self.servers:
            believed = server.estimate.queue_length(now)
            self.tally.record_estimate(index, believed - float(server.station.count))
