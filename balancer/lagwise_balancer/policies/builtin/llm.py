"""The policy for servers of large language models (LLMs). docs/background/llm.md explains it."""

import math
from collections import deque
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.model.system import System
from lagwise_balancer.policies.declaration import Declaration
from lagwise_balancer.policies.least_score import Candidate, LeastScore
from lagwise_balancer.policies.view import View

UNCACHED_WEIGHT: Final = 3.0  # such a token also delays the other requests, and evicts a block
BASE_REQUESTS: Final = 16.0  # a few requests hardly slow down a batch

WINDOW_PER_SERVER: Final = 16  # the requests over which a prefix's popularity is measured
MIN_POPULAR_REQUESTS: Final = 3
SPREAD: Final = 2  # a prefix with a tenth of the requests may be on two tenths of the servers


@final
class Popularity:
    """How many of the latest requests had each longest cached prefix."""

    def __init__(self, window: int) -> None:
        self.window = window
        self.latest: deque[int | None] = deque()
        self.counts: dict[int | None, int] = {}

    def add(self, prefix: int | None) -> int:
        self.latest.append(prefix)
        if len(self.latest) > self.window:
            oldest = self.latest.popleft()
            self.counts[oldest] -= 1
            if self.counts[oldest] == 0:
                del self.counts[oldest]
        count = self.counts[prefix] = self.counts.get(prefix, 0) + 1
        return count


class Llm(LeastScore):
    """The least (queued + 3 × uncached tokens) × (requests + 16). Must know: prompts.

    A popular prefix that too few servers hold counts as cached on all, so that it spreads.
    """

    def __init__(self, system: System) -> None:
        super().__init__([0] * len(system.rates))
        self.popularity = Popularity(WINDOW_PER_SERVER * len(system.rates))
        self.uncached = [0.0] * len(system.rates)

    def choose(self, view: View) -> i64:
        if view.prompt_tokens > 0.0:
            self._count_uncached(view)
        return super().choose(view)

    def score(self, view: View, server: Candidate) -> float:
        requests = view.queue_length(server.number) + BASE_REQUESTS
        if view.prompt_tokens == 0.0:
            return requests
        uncached = UNCACHED_WEIGHT * self.uncached[server.number]
        return (view.queued_tokens(server.number) + uncached) * requests

    def _count_uncached(self, view: View) -> None:
        servers, uncached, least = view.servers, self.uncached, math.inf
        holders: list[int] = []
        for server in servers:
            tokens = uncached[server] = view.uncached_tokens(server)
            if tokens < least:
                least, holders = tokens, []
            if tokens == least:
                holders.append(server)
        requests = self.popularity.add(view.cached_prefix(holders[0]))
        # The share is of all the pool's requests, although only some servers may have this model.
        deserved = SPREAD * len(uncached) * requests / len(self.popularity.latest)
        if requests >= MIN_POPULAR_REQUESTS and len(holders) < deserved:
            for server in servers:
                uncached[server] = least


POLICIES = [
    Declaration(
        name="llm",
        rule="least prefill to wait for and to cause, by the requests",
        must_know="prompts",
        build=Llm,
        estimate="prompts",
    )
]
