"""The event loop for batching servers. Its events at a server are steps, and not completions.

Every response streams through its dispatcher, which sees the first token and the end at once.
"""

import sys
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.batching import BatchingStation
from lagwise_balancer.model.distributions import Distribution
from lagwise_balancer.model.event_heap import EventHeap
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prompts import POLL_INTERVAL, cache_size, ended, first_token
from lagwise_balancer.model.streams import JobStream
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.simulator.engine import Simulation
from lagwise_balancer.simulator.prompt_peers import SimulatedPromptPeers
from lagwise_balancer.simulator.servers import SimulatedServer
from lagwise_balancer.simulator.statistics import Statistics

# Decoding is saturated once its jobs make a step so many times as long as the shortest.
SATURATED_STEP: Final = 10.0


def check_supported(system: System) -> None:
    unsupported = {
        "queue": system.holds_jobs,
        "workload.timeout": system.client_timeout is not None,
        "dispatcher.network_delay": system.network_delay > 0,
        "dispatcher.learn_sizes": system.learns_sizes,
        "dispatcher.mode": not system.relays_responses,
    }
    for key, is_set in unsupported.items():
        if is_set:
            raise InputError(f"{key}: batching servers cannot be simulated with it; remove it")


@final
class StaggeredJob:
    """A job that waits at the dispatcher before its server is chosen."""

    def __init__(self, job: LlmJob, queried: list[int] | None) -> None:
        self.job = job
        self.queried = queried


@final
class BatchingSimulation(Simulation):
    def __init__(
        self,
        system: System,
        pickers: list[Picker],
        stream: JobStream,
        ack_delay: Distribution | None,
        stats: Statistics,
        seed: int,
        peer_delay: Distribution | None,
        stations: list[BatchingStation],
    ) -> None:
        check_supported(system)
        super().__init__(system, pickers, stream, ack_delay, stats, seed, peer_delay)
        self.stations = stations
        self.staggered: EventHeap[StaggeredJob] = EventHeap()
        self.prompt_peers: SimulatedPromptPeers | None = None
        if peer_delay is not None and pickers[0].reads_prompts and pickers[0].hears_peers:
            self.prompt_peers = SimulatedPromptPeers(pickers, peer_delay, seed)
        for number, station in enumerate(stations):
            self.servers[number].station = station
            for picker in pickers:  # it never changes, so only the first poll matters
                picker.on_prompt_report(cache_size(number, station.cache_tokens), 0.0)
        learns = pickers[0].reads_prompts and pickers[0].prompt_estimates[0].learns
        if learns and not system.feedback.reads_gauges:  # as `LlmPollChannel` does
            self.feedback.start_polls(POLL_INTERVAL, seed)

    def drain(self) -> None:
        self._end_probing(sys.float_info.max)
        self._end_staggers(sys.float_info.max)
        super().drain()

    def _backlog(self, number: int) -> i64:
        """A stable server may decode any number of jobs, as long as they add little to a step."""
        station = self.stations[number]
        added = station.step_time_per_job * float(len(station.decoding))
        return station.count if added > SATURATED_STEP * station.step_time else len(station.waiting)

    def _catch_up(self, now: float) -> None:
        self._end_staggers(now)
        self._run_servers(now)

    def _dispatch(self, job: Job, now: float, queried: list[int] | None) -> None:
        assert isinstance(job, LlmJob)
        picker = self.pickers[job.dispatcher]
        wait = picker.stagger(job) if picker.staggers else 0.0
        if wait > 0.0:
            self.staggered.add(StaggeredJob(job, queried), now + wait)
        else:
            self._send(job, now, queried)

    def _end_staggers(self, until: float) -> None:
        while self.staggered.next_due <= until:
            now = self.staggered.next_due
            waited = self.staggered.pop()
            self._run_servers(now)
            self._send(waited.job, now, waited.queried)

    def _send(self, job: LlmJob, now: float, queried: list[int] | None) -> None:
        picker = self.pickers[job.dispatcher]
        server = self.servers[picker.choose(now, job, queried)]
        job.ticket = picker.send(server.number, now)
        server.admit(job, now)
        self.feedback.admitted(server, job, now)
        if self.prompt_peers is not None:
            self.prompt_peers.send(job.dispatcher, server.number, job.input.blocks, now)

    def _complete_until(self, until: float) -> None:
        while self.completions.next_due <= until:
            number: i64 = self.completions.entries[0].item
            server, station = self.servers[number], self.stations[number]
            now = station.due
            served = station.step()
            self.completions.move(server.completion, station.due)
            for job in served:
                if job.generated == 1:
                    self._on_first_token(server, job, now)
                if job.is_complete():
                    self._on_end(server, job, now)
        self._deliver_prompts(until)

    def _on_first_token(self, server: SimulatedServer, job: LlmJob, now: float) -> None:
        self._deliver(now)
        self.pickers[job.dispatcher].on_prompt_report(first_token(server.number, job.ticket), now)
        if self.prompt_peers is not None:
            self.prompt_peers.send(job.dispatcher, server.number, [], now)

    def _on_end(self, server: SimulatedServer, job: LlmJob, now: float) -> None:
        number, tokens, cached = server.number, job.input.tokens, job.cached_tokens
        first, response = job.first_token_at - job.arrival, now - job.arrival
        self.stats.record(job, number, response)
        self.stats.record_tokens(job, number, first, response, job.generated, tokens, cached)
        self._deliver(now)
        self.pickers[job.dispatcher].on_prompt_report(
            ended(number, job.ticket, tokens, cached), now
        )
        self.feedback.completed(server, job, now)

    def _deliver(self, until: float) -> None:
        """What a response shows comes at once, and must not overtake earlier news."""
        self._deliver_prompts(until)
        self.feedback.deliver(until)

    def _deliver_prompts(self, until: float) -> None:
        peers = self.prompt_peers
        while peers is not None and peers.senders.next_due <= until:
            self.feedback.deliver(peers.senders.next_due)
            peers.deliver_next()
