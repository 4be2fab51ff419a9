"""A member of the pool. Its connections are the proxy's, which knows it only as an `Endpoint`."""

import math
import secrets
from typing import Final, final

from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.pool.health import Health
from lagwise_balancer.dispatcher.pool.lease import Endpoint
from lagwise_balancer.model.system import ServerFacts
from lagwise_balancer.protocol.openai.models import ModelList
from lagwise_balancer.scenario.serving import HealthTable

STATES: Final = ("up", "warming", "ejected", "down", "draining")


@final
class FeedbackState:
    """How this backend's reports name our jobs, and whether they are coming in."""

    def __init__(self) -> None:
        self.sender = secrets.token_hex(6).encode()  # tells our tickets from other dispatchers'
        self.ticket = 0  # of the latest job
        self.linked = False  # whether its feedback link is up
        self.polled = False  # whether its gauges could be read the last time
        self.ack_delay: float | None = None  # real seconds, of the latest ack

    def job_name(self, ticket: int) -> bytes:
        return b"%b/%d" % (self.sender, ticket)


@final
class BackendStatistics:
    def __init__(self) -> None:
        self._ok_responses = 0  # kept apart, since in a large pool a dict is seldom in the cache
        self._other_responses: dict[int, int] = {}
        self.failures = 0
        self.response_seconds = 0.0
        self.busy_seconds = 0.0  # with a request in flight, up to the last time that none was
        self.busy_since = 0.0

    def count_response(self, status: int, seconds: float) -> None:
        self.response_seconds += seconds
        if status == 200:
            self._ok_responses += 1
        else:
            self._other_responses[status] = self._other_responses.get(status, 0) + 1

    def responses(self) -> dict[int, int]:
        """By status."""
        return ({200: self._ok_responses} if self._ok_responses else {}) | self._other_responses


@final
class Backend(Endpoint):
    def __init__(self, address: Address, rules: HealthTable) -> None:
        super().__init__(address)
        self.name = str(address)
        self.server = -1  # its number for the policy, while it is in the pool
        self.rate = 1.0
        self.slots = 1
        self.in_flight = 0  # the requests that count as its work
        self.count_changed = False  # and our peers have not been told yet
        self.idle_streams = 0  # the other requests that are open
        self.streams = 0  # those, and the requests that have asked to open one
        self.next_stream = 0  # the number of the first request for a stream that it may get
        self.draining = False
        self.serving = False  # these three are the rotation's
        self.credit = math.inf
        self.credit_per_decision = 0.0
        self.models: ModelList | None = None  # these two only where the pool reads prompts
        self.keeps_no_list = False  # it has been reached, but gives no list of models
        self.health = Health(rules)
        self.feedback = FeedbackState()
        self.stats = BackendStatistics()

    def state(self, now: float) -> str:
        if self.draining:
            return "draining"
        if not self.health.up:
            return "down"
        if self.health.ejected(now):
            return "ejected"
        return "warming" if self.health.warmth(now) < 1.0 else "up"

    def open_requests(self) -> int:
        return self.in_flight + self.idle_streams

    def join(self, server: int, facts: ServerFacts, rules: HealthTable) -> None:
        """Take a place in the pool, or keep one under new settings."""
        is_new, self.server, self.removed = self.server < 0, server, False
        self.rate, self.slots, self.health.rules = facts.rate, facts.slots, rules
        if is_new:
            self.health.on_join()

    def leave(self) -> None:
        """Requests in flight go on. If it returns, its tickets start anew, under a new name."""
        self.server, self.removed = -1, True
        self.serving = self.draining = False
        self.feedback = FeedbackState()
