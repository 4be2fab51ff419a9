"""The backends and their picker. Turns live events into the picker's, and journals each of them."""

import logging
import math
import secrets
import time
from collections.abc import Callable
from typing import Final, final

from lagwise_balancer.admission.gate import Gate
from lagwise_balancer.common.clock import Clock
from lagwise_balancer.common.errors import RunError
from lagwise_balancer.common.histogram import TimeHistogram, edges_between
from lagwise_balancer.dispatcher.journal.writer import Journal
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.prompt_statistics import PromptStatistics
from lagwise_balancer.dispatcher.pool.response_homes import ResponseHomes
from lagwise_balancer.dispatcher.pool.rotation import Rotation
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.prompts import Prompt, PromptReport, cache_lost
from lagwise_balancer.model.report import UNKNOWN_AGE, Report, answered, snapshot
from lagwise_balancer.policies.picker import Picker

TIMED_ONE_IN: Final = 16  # reading the clock costs as much as a simple decision

log: Final = logging.getLogger("lagwise")


@final
class BackendPool:
    """Invariants:

    - `backends[n].server` is n, the picker's number for it. A removed backend's is -1.
    - A backend's `in_flight` is its `assign`s less its `settle`s, however the pool has changed.

    Every `at` is monotonic time. The picker alone runs on scenario time.
    """

    def __init__(self, picker: Picker, clock: Clock, journal: Journal | None) -> None:
        self.picker = picker
        self.journal = journal
        self.started_at: float = clock.monotonic_at(0.0)
        self.speedup: float = clock.speedup
        self.backends: list[Backend] = []
        self.rotation = Rotation()
        self.mean_size = 1.0
        self.sees_completions = True  # false where a response is not the end of the job
        self.on_count_changed: Callable[[Backend], None] | None = None  # while peers listen
        self.gate: Gate | None = None  # while requests may be held, or sizes are learned
        self.on_room: Callable[[], None] | None = None  # while any are held
        self.prompt_key: bytes = secrets.token_bytes(32)  # of block hashes; peers can change it
        # Told of a change in our queued tokens, and of the prompt if one has just been sent.
        self.on_prompt_change: Callable[[Backend, Prompt | None], None] | None = None
        self.on_response_made: Callable[[Backend, str], None] | None = None  # with its id's hash
        self.peers_responses = ResponseHomes()  # by those hashes
        self.prompt_statistics = PromptStatistics()
        self.policy_errors = 0
        self.unanswered_probes = 0
        self.decisions = 0
        self._sent_at = -math.inf  # in scenario time
        self.decision_times = TimeHistogram(edges_between(1e-7, 0.1))

    def now(self) -> float:
        """In scenario seconds."""
        return self.scenario_time(time.monotonic())

    def query(self, at: float) -> list[Backend]:
        """The backends to probe for a job."""
        if not self._offer(self.rotation.numbers):
            return []
        now = self.scenario_time(at)
        servers = self.picker.query(now)
        if self.journal is not None:
            self.journal.query(now, servers)
        return [self.backends[server] for server in servers]

    def assign(
        self,
        at: float,
        request: RequestFacts,
        offered: tuple[int, ...],
        probed: list[Backend] | None,
    ) -> Backend:
        """Pick one of the `offered` servers. It counts one more in flight until `settle`."""
        self._offer(offered)
        picker, journal, queried = self.picker, self.journal, None
        if probed is not None:  # the pool may have changed while they answered
            queried = [
                each.server for each in probed if each.serving and each.credit >= 1.0
            ] or None
        now = self._time_of_send(at)
        if request.size < 0.0:
            request.size = self.mean_size
        began = time.perf_counter() if self.decisions % TIMED_ONE_IN == 0 else 0.0
        self.decisions += 1
        try:
            backend = self.backends[picker.choose(now, request, queried)]
        except RunError as error:
            self.policy_errors += 1
            log.error("%s", str(error))
            backend = _least_busy([self.backends[server] for server in offered])
        if began:
            self.decision_times.add(time.perf_counter() - began)
        self._send(backend, at, now)
        if journal is not None:
            prompt = picker.decision.prompt
            journal.decision(now, request, backend.server, queried, picker.key_hash, prompt)
        return backend

    def assign_sticky(self, at: float, request: RequestFacts, backend: Backend) -> None:
        """The same where a cookie has chosen. The policy is not asked, but counts the request."""
        now = self._time_of_send(at)
        if request.size < 0.0:
            request.size = self.mean_size
        self.picker.note(now, request)
        self._send(backend, at, now)
        if self.journal is not None:
            self.journal.sticky(now, request, backend.server, self.picker.decision.prompt)

    def _time_of_send(self, at: float) -> float:
        """The estimates need sends in order. A retry frees a slot after it has read the clock, and
        a held request may be sent in between.
        """
        self._sent_at = max(self._sent_at, self.scenario_time(at))
        return self._sent_at

    def _send(self, backend: Backend, at: float, now: float) -> None:
        if self.picker.reads_prompts:
            self._send_prompt(backend, at, now)
        else:
            backend.feedback.ticket = self.picker.send(backend.server, now)
        if backend.in_flight == 0:
            backend.stats.busy_since = at
        backend.in_flight += 1
        self._note_change(backend)
        backend.credit = max(0.0, backend.credit - 1.0)

    def _send_prompt(self, backend: Backend, at: float, now: float) -> None:
        prompt = self.picker.decision.prompt
        picture = self.picker.prompt_estimates[backend.server].picture
        uncached = 0 if prompt is None else int(picture.uncached_tokens(prompt))
        backend.feedback.ticket = self.picker.send(backend.server, now)
        self.prompt_statistics.on_send(backend, prompt, uncached, at)
        if self.on_prompt_change is not None:
            self.on_prompt_change(backend, prompt)

    def settle(
        self, backend: Backend, at: float, ticket: int, position: int, seconds: float, weight: float
    ) -> None:
        """`seconds` is the response time if the request succeeded, and otherwise 0."""
        backend.in_flight -= 1
        self._note_change(backend)
        if backend.in_flight == 0:
            backend.stats.busy_seconds += at - backend.stats.busy_since
        # While the link is up, the papers' policies go by the server's reports alone.
        linked = backend.feedback.linked
        if not self.sees_completions or backend.server < 0 or (linked and not self.picker.combines):
            return
        left, latest = backend.in_flight, backend.feedback.ticket
        position, sojourn = position if seconds else 0, seconds * self.speedup
        report = answered(backend.server, left, latest, ticket, position, sojourn)
        report.weight = weight
        if linked:
            now = self.scenario_time(at)
            self.picker.on_response(report, now)
            if self.journal is not None:
                self.journal.report(now, report, beside_link=True)
        else:
            self.on_report(report, at)

    def count_own(self, backend: Backend, at: float) -> None:
        """Tell the policy what we know by ourselves: our requests that are still unanswered."""
        if self.sees_completions and backend.server >= 0:
            report = snapshot(backend.server, 0, backend.in_flight, backend.feedback.ticket, 0.0)
            self.on_report(report, at)

    def on_report(self, report: Report, at: float) -> None:
        now = self.scenario_time(at)
        self.picker.on_report(report, now)
        if self.journal is not None:
            self.journal.report(now, report)

    def on_prompt_report(self, report: PromptReport, at: float) -> None:
        """It is dropped if its backend has left, or if the policy no longer reads prompts."""
        if not self.picker.reads_prompts or report.server < 0:
            return
        now, backend = self.scenario_time(at), self.backends[report.server]
        self.picker.on_prompt_report(report, now)
        if self.journal is not None:
            self.journal.prompt_report(now, report)
        is_ours = self.prompt_statistics.on_report(backend, report, at)
        if is_ours and self.on_prompt_change is not None:
            self.on_prompt_change(backend, None)

    def forget_cache(self, backend: Backend, at: float) -> None:
        """Its chats would return for nothing, and their misses would make its cache seem small."""
        estimates, server = self.picker.prompt_estimates, backend.server
        if estimates and server >= 0 and estimates[server].picture.cache.size() > 0:
            self.on_prompt_report(cache_lost(server), at)

    def on_peers(
        self, peer: str, jobs: list[tuple[int, int]], age: float | None, at: float
    ) -> None:
        """`jobs` has servers, each with the sum over all peers. Only a message has an `age`."""
        now, scaled_age = (
            self.scenario_time(at),
            UNKNOWN_AGE if age is None else age * self.speedup,
        )
        for server, total in jobs:
            self.picker.on_peers(server, total, scaled_age, now)
            if self.gate is not None:
                self.gate.on_peers(server, total, scaled_age, now)
        if self.journal is not None:
            self.journal.peers(now, peer, jobs, scaled_age)
        self.note_room()

    def uses_peers(self) -> bool:
        gate = self.gate
        return self.picker.hears_peers or (gate is not None and gate.limits.are_set())

    def learns_of_prompts(self) -> bool:
        """Whether the policy reads prompts, and also takes what peers and polls say of them."""
        return self.picker.reads_prompts and self.picker.prompt_estimates[0].learns

    def note_room(self) -> None:
        """A held request may now have somewhere to go."""
        if self.on_room is not None:
            self.on_room()

    def on_extra_work(self, backend: Backend, jobs: float) -> None:
        if backend.server >= 0 and self.picker.estimate == "learned":
            self.picker.on_extra_work(backend.server, jobs)
            if self.journal is not None:
                self.journal.extra_work(backend.server, jobs)

    def on_peer_speed(self, peer: str, server: int, offset: float, precision: float) -> None:
        if self.picker.on_peer_speed(server, offset, precision) and self.journal is not None:
            self.journal.peer_speed(peer, server, offset, precision)

    def _note_change(self, backend: Backend) -> None:
        tell = self.on_count_changed
        if tell is not None and not backend.count_changed:
            backend.count_changed = True
            tell(backend)

    def _offer(self, servers: tuple[int, ...]) -> bool:
        """Returns whether there are any."""
        if not servers:
            return False
        if self.picker.restrict(servers) and self.journal is not None:
            self.journal.available(servers)
        return True

    def scenario_time(self, at: float) -> float:
        return (at - self.started_at) * self.speedup


def _least_busy(backends: list[Backend]) -> Backend:
    return min(backends, key=lambda backend: (backend.in_flight, backend.feedback.ticket))
