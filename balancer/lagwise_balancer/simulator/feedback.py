"""The channels of a feedback source, simulated: how reports reach each dispatcher."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.model.distributions import Distribution
from lagwise_balancer.model.event_heap import EventHeap
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.prompts import UNKNOWN_TOKENS, ended
from lagwise_balancer.model.report import Report, answered, polled, snapshot
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.simulator.peers import SimulatedPeers
from lagwise_balancer.simulator.servers import SimulatedLink, SimulatedServer

MAX_IDLE_POLLS: Final = 64.0  # between two jobs; the earlier ones would change nothing


@final
class SimulatedFeedback:
    """`delay` is None when acks never come. One event's reports all share one delay.

    A report whose delay is infinite is lost.
    """

    def __init__(
        self,
        system: System,
        pickers: list[Picker],
        delay: Distribution | None,
        peer_delay: Distribution | None,
        seed: int,
    ) -> None:
        estimate, interest, source = pickers[0].estimate, pickers[0].interest(), system.feedback
        self.pickers: Final = pickers
        self.perfect = estimate == "perfect"  # it gets acks with no delay, whatever the source
        uses_source = estimate is not None and not self.perfect
        self.acks: bool = self.perfect or (uses_source and source.acks and delay is not None)
        self.own_arrivals = self.acks and interest == "own-arrivals"
        self.other_arrivals = self.acks and interest == "other-arrivals"
        self.responses: bool = uses_source and source.counts_responses
        self.load_headers: bool = uses_source and source.load_headers
        self.probes: bool = uses_source and source.probes
        self.combines: bool = pickers[0].combines
        self.sees_ends: bool = self.responses or self.combines or pickers[0].reads_prompts
        self.peers: SimulatedPeers | None = None
        self.responds_at_once = True  # or else the front end calls `respond`
        if peer_delay is not None and (
            pickers[0].hears_peers or (system.has_peers and system.holds_jobs)
        ):
            self.peers = SimulatedPeers(pickers, peer_delay, seed)
        self.delay = None if self.perfect else delay
        self.server_delays: list[Distribution] | None = None  # if they differ
        self.rng: Final = Rng(seed, "delays")
        self.reports: Final[EventHeap[Report]] = EventHeap()
        self.sequence: i64 = 0
        self.interval: float = system.poll_interval
        self.polls: Final[EventHeap[int]] = EventHeap()
        if uses_source and source.polls:
            self.start_polls(system.poll_interval, seed)

    def start_polls(self, interval: float, seed: int) -> None:
        """Each dispatcher started at a time of its own."""
        self.interval = interval
        phases = Rng(seed, "polls")
        for dispatcher in range(len(self.pickers)):
            self.polls.add(dispatcher, interval * phases.uniform())

    def preloaded(self, server: SimulatedServer) -> None:
        for picker in self.pickers if not self.responses else []:
            report = snapshot(server.number, 0, server.station.count, 0, 0.0)
            report.own_jobs = report.last_position = 0
            picker.on_report(report, 0.0)

    def admitted(self, server: SimulatedServer, job: Job, now: float) -> None:
        if job.ticket > 0:
            link = server.links[job.dispatcher]
            link.own.admit(job.position)
            job.own_position = link.own.count
            if self.peers is not None:
                self.peers.send(job.dispatcher, server.number, 1, now)
            if self.own_arrivals:
                self.request_report(server, link, now)
        if self.other_arrivals and (job.ticket == 0 or len(server.links) > 1):
            delay = self._delay(server)
            for link in server.links:
                if job.ticket == 0 or link.dispatcher != job.dispatcher:
                    self._post(self._report(server, link), link, now, delay)

    def completed(self, server: SimulatedServer, job: Job, now: float) -> None:
        if self.combines:
            self.deliver(now)  # the response comes at once, and must not overtake earlier news
        delay = self._delay(server) if self.acks else 0.0
        for link in server.links:
            own = job.ticket > 0 and link.dispatcher == job.dispatcher
            link.own.depart(own)
            if own and self.sees_ends and self.responds_at_once:
                self.respond(server, job, now, link.own.count, True, 1.0)
            if self.acks:
                report = self._report(server, link)
                report.job, report.position = job.ticket if own else i64(0), job.position
                report.sojourn = now - job.admitted_at
                self._post(report, link, now, delay)

    def request_report(self, server: SimulatedServer, link: SimulatedLink, now: float) -> float:
        """Has the server report to one dispatcher. Returns the delay."""
        delay = self._delay(server)
        self._post(self._report(server, link), link, now, delay)
        return delay

    def lost(self, server: SimulatedServer, job: Job, now: float) -> None:
        """A job that was refused or dropped is acknowledged too, with no position and no time."""
        if self.acks:
            delay = self._delay(server)
            for link in server.links:
                report = self._report(server, link)
                report.job = job.ticket if link.dispatcher == job.dispatcher else i64(0)
                self._post(report, link, now, delay)

    def count_own(self, server: SimulatedServer, link: SimulatedLink, now: float) -> None:
        report = snapshot(server.number, 0, link.own.count, link.estimate.tickets, 0.0)
        self.pickers[link.dispatcher].on_report(report, now)

    def poll(self, servers: list[SimulatedServer], next_job: float) -> None:
        """Makes the poll that is due first."""
        first, now = self.polls.entries[0], self.polls.next_due
        dispatcher: i64 = first.item
        for server in servers:
            link = server.links[dispatcher]
            report = polled(
                server.number, server.station.count, link.own.count, link.estimate.tickets
            )
            self._post(report, link, now, self._delay(server))
        idle = math.floor((next_job - now) / self.interval - MAX_IDLE_POLLS)
        self.polls.move(first, now + self.interval * max(1, idle))

    def deliver(self, until: float) -> None:
        """Reports change no station, so they can wait until a decision needs them."""
        if self.peers is not None or self.reports.next_due <= until:
            self._deliver(until)

    def _deliver(self, until: float) -> None:
        peers = self.peers
        while (heard_at := self.reports.next_due) <= until:
            if peers is not None:
                peers.deliver(heard_at)
            report = self.reports.pop()
            self.pickers[report.dispatcher].on_report(report, heard_at)
        if peers is not None:
            peers.deliver(until)

    def respond(
        self,
        server: SimulatedServer,
        job: Job,
        now: float,
        own_jobs: i64,
        succeeded: bool,
        weight: float,
    ) -> None:
        """A request has ended at its dispatcher, which has `own_jobs` left at that server."""
        picker = self.pickers[job.dispatcher]
        tickets = server.links[job.dispatcher].estimate.tickets
        if picker.reads_prompts and job.prompt() is None:  # `BatchingSimulation` ends the others
            end = ended(server.number, job.ticket, UNKNOWN_TOKENS, UNKNOWN_TOKENS)
            picker.on_prompt_report(end, now)
        if self.load_headers and succeeded:  # the header leaves while its own job still counts
            picker.on_report(
                polled(server.number, server.station.count + 1, own_jobs + 1, tickets), now
            )
        report = answered(server.number, own_jobs, tickets, job.ticket, 0, 0.0)
        if succeeded:
            report.position, report.sojourn = job.own_position, now - job.admitted_at
            report.weight = weight
        if self.responses:
            picker.on_report(report, now)
        elif self.combines:
            picker.on_response(report, now)
        if self.peers is not None:
            self.peers.send(job.dispatcher, server.number, -1, now)

    def _report(self, server: SimulatedServer, link: SimulatedLink) -> Report:
        self.sequence += 1
        admitted = link.estimate.tickets  # a job arrives as it is sent
        report = Report(server.number, self.sequence, server.station.count, admitted, 0.0)
        report.own_jobs, report.last_position = link.own.count, link.own.last_position
        return report

    def _delay(self, server: SimulatedServer) -> float:
        if self.delay is None:
            return 0.0
        if self.server_delays is None:
            return self.delay.draw(self.rng)
        return self.server_delays[server.number].draw(self.rng)

    def _post(self, report: Report, link: SimulatedLink, now: float, delay: float) -> None:
        if self.delay is None:
            self.pickers[link.dispatcher].on_report(report, now)
        elif delay < math.inf:
            report.age, report.dispatcher = delay, link.dispatcher
            self.reports.add(report, now + delay)
