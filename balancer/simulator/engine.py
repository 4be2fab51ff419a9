"""The discrete-event loop.

At equal times completions come first, then reports, then the arrival. After the last arrival the
stations drain, as they do in a live run.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from balancer.knowledge.estimates import Estimate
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
        self.ack_delay = ack_delay if router.estimate is not None else None
        self.delay_chance = Chance(seed, "delays")
        self.servers: list[Server] = []
        self.completions: Agenda[int] = Agenda()
        self.reports: Agenda[Report] = Agenda()
        self.reports_made: i64 = 0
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
            self._admit(Job(-1, 0.0, size, 0.0), self.servers[server])
        self.router.hear(snapshot(server, 0, len(sizes), 0, 0.0), 0.0)

    def run(self, arrivals: int) -> None:
        """Play the next so many arrivals."""
        router = self.router
        for _ in range(i64(arrivals)):
            job = self.stream.next()
            now = job.arrival
            while self.completions.next_due <= now:
                self._complete()
            # Reports change no station, so they can wait until a decision needs them.
            while self.reports.next_due <= now:
                heard_at = self.reports.next_due
                router.hear(self.reports.pop(), heard_at)
            if job.index == self.next_sample:
                self._sample_estimates(now)
            server = router.choose(now, job.size, job.value)
            job.ticket = router.send(server, now)
            self._admit(job, self.servers[server])
            self.growth.note(job.size)

    def drain(self) -> None:
        self.ack_delay = None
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

    def _admit(self, job: Job, server: Server) -> None:
        station = server.station
        station.admit(job, job.arrival)
        job.position = station.count
        if station.due != server.completion.due:
            self.completions.move(server.completion, station.due)

    def _complete(self) -> None:
        number: i64 = self.completions.entries[0].item
        server = self.servers[number]
        station = server.station
        now = station.due
        job = station.finish()
        self.completions.move(server.completion, station.due)
        self.tally.record(job, number, now - job.arrival)
        if self.perfect:
            self.router.hear(self._report(number, job, 0.0), now)
        elif self.ack_delay is not None:
            delay = self.ack_delay.draw(self.delay_chance)
            self.reports.add(self._report(number, job, delay), now + delay)

    def _report(self, number: i64, job: Job, age: float) -> Report:
        self.reports_made += 1
        server = self.servers[number]
        admitted = server.estimate.tickets  # a job arrives as it is sent
        report = Report(number, self.reports_made, server.station.count, admitted, age)
        report.job = job.ticket
        report.position = job.position
        return report

    def _sample_estimates(self, now: float) -> None:
        self.next_sample += self.sampling_stride
        for server in self.servers:
            believed = server.estimate.queue_length(now)
            self.tally.record_estimate(believed - float(server.station.count))
