"""The discrete-event loop.

At equal times completions come first, then polls, then reports, then jobs that waited for probes,
then the arrival. After the last arrival the stations drain, as they do in a live run.
"""

import sys
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.model.distributions import Distribution
from lagwise_balancer.model.event_heap import EventHeap
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.streams import JobStream
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.simulator.feedback import SimulatedFeedback
from lagwise_balancer.simulator.front_end import FrontEnd, needs_front_end
from lagwise_balancer.simulator.queue_lengths import QueueLengths
from lagwise_balancer.simulator.servers import SimulatedLink, SimulatedServer
from lagwise_balancer.simulator.stability import GrowthDetector
from lagwise_balancer.simulator.statistics import LOST, Statistics

MIN_SAMPLING_STRIDE: Final = 17  # a prime, so it does not beat with a short cycle of servers


@final
class ProbedJob:
    """A job that waits at the dispatcher for the answers to its probes."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.answering: list[int] = []
        self.late: list[int] = []


class Simulation:
    """One policy on one job stream, with a picker for each dispatcher.

    `ack_delay` is None when acks never come, and `peer_delay` when the dispatchers share nothing.
    """

    def __init__(
        self,
        system: System,
        pickers: list[Picker],
        stream: JobStream,
        ack_delay: Distribution | None,
        stats: Statistics,
        seed: int,
        peer_delay: Distribution | None = None,
    ) -> None:
        self.pickers: Final = pickers
        self.stream: Final = stream
        self.stats: Final = stats
        self.feedback: Final = SimulatedFeedback(system, pickers, ack_delay, peer_delay, seed)
        self.probe_timeout: float = system.probe_timeout
        self.probing: EventHeap[ProbedJob] = EventHeap()
        self.servers: Final[list[SimulatedServer]] = []
        self.completions: Final[EventHeap[int]] = EventHeap()
        self.preloaded: i64 = 0
        self.growth: Final = GrowthDetector(system)
        # Every estimate is checked against the truth once in so many arrivals: O(1) a job.
        self.sampling_stride: i64 = max(MIN_SAMPLING_STRIDE, len(system.rates))
        self.next_sample: i64 = stats.warmup if pickers[0].estimate is not None else -1
        for number, facts in enumerate(system.servers):
            links = [SimulatedLink(n, picker.estimates[number]) for n, picker in enumerate(pickers)]
            self.servers.append(SimulatedServer(number, facts, self.completions, links))
        self.queue_lengths: QueueLengths | None = None  # if they are wanted
        self.front_end: FrontEnd | None = None
        if needs_front_end(system):
            self.front_end = FrontEnd(system, self.feedback, self.servers, stats)

    def preload(self, number: int, sizes: list[float]) -> None:
        """Put jobs at a server at time 0, and let the dispatchers know."""
        for size in sizes:
            self.preloaded += 1
            self.servers[number].admit(Job(-self.preloaded, 0.0, size, 0.0), 0.0)
        self.feedback.preloaded(self.servers[number])

    def run(self, arrivals: int) -> None:
        """Play the next so many arrivals."""
        left: i64 = arrivals
        while left > 0:  # `for _ in range` would make an int object for each
            left -= 1
            job = self.stream.next()
            now = job.arrival
            if self.queue_lengths is not None:
                self._sample_queues(self.queue_lengths, now)
            if self.feedback.probes:
                self._end_probing(now)
            self._catch_up(now)
            if job.index == self.next_sample:
                self._sample_estimates(job)
            if job.background >= 0:
                self._bypass(job, self.servers[job.background], now)
            elif self.feedback.probes:
                self._probe(job)
            else:
                self._dispatch(job, now, None)
            self.growth.note(job.size)

    def drain(self) -> None:
        self._end_probing(sys.float_info.max)
        if self.front_end is not None:
            self._run_front_end(self.front_end, sys.float_info.max)
        self.feedback.acks = False
        self._complete_until(sys.float_info.max)

    def runaway(self) -> str | None:
        """Why the system is unstable, if the run has shown that it is."""
        limit = self.growth.longest_stable_queue()
        for number, server in enumerate(self.servers):
            if float(self._backlog(number)) > limit:
                return (
                    f"the queue at server {number} keeps growing: "
                    f"{server.station.count} jobs after {self.stream.drawn} arrivals"
                )
        if (held := self._held()) > limit:
            return (
                f"the dispatcher's queue keeps growing: {held} jobs after "
                f"{self.stream.drawn} arrivals"
            )
        return None

    def _backlog(self, number: int) -> i64:
        return self.servers[number].station.count

    def _held(self) -> int:
        return 0 if self.front_end is None else int(self.front_end.held())

    def _sample_queues(self, lengths: QueueLengths, until: float) -> None:
        while lengths.next_due <= until:
            self._end_probing(lengths.next_due)
            self._catch_up(lengths.next_due)
            lengths.add(self._held(), self.servers)

    def _bypass(self, job: Job, server: SimulatedServer, now: float) -> None:
        if server.refuses():
            self.stats.record_lost(job, server.number, LOST)
            self.feedback.lost(server, job, now)
        else:
            server.admit(job, now)
            self.feedback.admitted(server, job, now)

    def _catch_up(self, now: float) -> None:
        if self.front_end is not None:
            self._run_front_end(self.front_end, now)
        self._run_servers(now)

    def _run_front_end(self, front_end: FrontEnd, until: float) -> None:
        """Any event can release a job, so they are taken strictly in turn."""
        while (now := min(front_end.next_due(), self.completions.next_due)) <= until:
            self._run_servers(now)
            front_end.advance(now)

    def _run_servers(self, now: float) -> None:
        feedback = self.feedback
        while feedback.polls.next_due <= now:
            self._complete_until(feedback.polls.next_due)
            feedback.poll(self.servers, now)
        self._complete_until(now)
        feedback.deliver(now)

    def _probe(self, job: Job) -> None:
        probing, slowest = ProbedJob(job), 0.0
        for number in self.pickers[job.dispatcher].query(job.arrival):
            server = self.servers[number]
            delay = self.feedback.request_report(server, server.links[job.dispatcher], job.arrival)
            (probing.answering if delay <= self.probe_timeout else probing.late).append(number)
            slowest = max(slowest, delay)
        self.probing.add(probing, job.arrival + min(slowest, self.probe_timeout))

    def _end_probing(self, until: float) -> None:
        while self.probing.next_due <= until:
            now = self.probing.next_due
            probing = self.probing.pop()
            self._catch_up(now)
            for number in probing.late:
                server = self.servers[number]
                self.feedback.count_own(server, server.links[probing.job.dispatcher], now)
            self._dispatch(probing.job, now, probing.answering or probing.late)

    def _dispatch(self, job: Job, now: float, queried: list[int] | None) -> None:
        if self.front_end is not None:
            self.front_end.arrive(job, now, queried)
            return
        picker = self.pickers[job.dispatcher]
        server = self.servers[picker.choose(now, job, queried)]
        job.ticket = picker.send(server.number, now)
        server.admit(job, now)
        self.feedback.admitted(server, job, now)

    def _complete_until(self, until: float) -> None:
        while self.completions.next_due <= until:
            number: i64 = self.completions.entries[0].item
            server = self.servers[number]
            station = server.station
            now = station.due
            job = station.finish()
            self.completions.move(server.completion, station.due)
            if self.front_end is not None and job.ticket > 0:
                self.front_end.on_served(job, now)
            else:
                self.stats.record(job, number, now - job.arrival)
            self.feedback.completed(server, job, now)

    def _sample_estimates(self, job: Job) -> None:
        self.next_sample += self.sampling_stride
        for server in self.servers:
            believed = server.links[job.dispatcher].estimate.queue_length(job.arrival)
            self.stats.record_estimate(job.index, believed - float(server.station.count))
