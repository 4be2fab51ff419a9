"""Turns what happens on the network into the router's events, and journals each of them."""

import logging
import secrets
from bisect import bisect_left
from typing import Final

from balancer.clock import Clock
from balancer.dispatcher.journal import Journal
from balancer.dispatcher.proxy.backend import Backend
from balancer.errors import RunError
from balancer.headers import JOB_HEADER
from balancer.knowledge.report import Report, snapshot
from balancer.policies.router import Router

RESPONSE_BUCKETS: Final = [0.001 * 2**power for power in range(17)]
log: Final = logging.getLogger("lagwise")


class Dispatcher:
    def __init__(
        self,
        router: Router,
        backends: list[Backend],
        clock: Clock,
        uses_acks: bool,
        mean_size: float,
        journal: Journal | None,
    ) -> None:
        self.router = router
        self.backends = backends
        self.clock = clock
        self.uses_acks = uses_acks
        self.mean_size = mean_size
        self.journal = journal
        self.name = secrets.token_hex(6)  # tells our tickets from other dispatchers'
        self._job_prefix = f"{JOB_HEADER}: {self.name}/".encode()
        self.own_responses: dict[int, int] = {}
        self.response_counts = [0] * (len(RESPONSE_BUCKETS) + 1)
        self.response_seconds = 0.0
        self.policy_errors = 0

    def now(self) -> float:
        return self.clock.now()

    def assign(self, now: float, size: float, value: float) -> Backend:
        """Pick a backend, which then counts one more in flight until `settle`."""
        if size < 0.0:
            size = self.mean_size
        try:
            backend = self.backends[self.router.choose(now, size, value)]
        except RunError as error:
            self.policy_errors += 1
            log.error("%s", error)
            backend = min(self.backends, key=lambda other: other.in_flight)
        backend.ticket = self.router.send(backend.server, now)
        backend.in_flight += 1
        if self.journal is not None:
            self.journal.decision(now, size, value, backend.server)
        return backend

    def job_line(self, backend: Backend) -> bytes:
        """The header by which a worker's acks name the job that was just assigned."""
        return b"%b%d\r\n" % (self._job_prefix, backend.ticket) if self.uses_acks else b""

    def settle(self, backend: Backend) -> None:
        backend.in_flight -= 1
        if not backend.linked:  # with acks coming in, a response tells the policy nothing
            self.count_own(backend)

    def count_own(self, backend: Backend) -> None:
        """Tell the policy what we know by ourselves: our requests that are still unanswered."""
        self.hear(snapshot(backend.server, 0, backend.in_flight, backend.ticket, 0.0))

    def hear(self, report: Report) -> None:
        now = self.clock.now()
        self.router.hear(report, now)
        if self.journal is not None:
            self.journal.report(now, report)

    def answered(self, backend: Backend | None, status: int, began_at: float) -> None:
        counts = self.own_responses if backend is None else backend.responses
        counts[status] = counts.get(status, 0) + 1
        if backend is not None:
            seconds = (self.clock.now() - began_at) / self.clock.speedup
            self.response_counts[bisect_left(RESPONSE_BUCKETS, seconds)] += 1
            self.response_seconds += seconds
