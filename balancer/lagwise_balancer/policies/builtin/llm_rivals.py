"""Two usual rules for servers of large language models (LLMs), for comparison with `llm`."""

from typing import Final

from mypy_extensions import i64

from lagwise_balancer.model.system import System
from lagwise_balancer.policies.declaration import Declaration
from lagwise_balancer.policies.least_score import Candidate, LeastScore
from lagwise_balancer.policies.view import View

MIN_CACHED_SHARE: Final = 0.3
GUARD_FACTOR: Final = 1.5
GUARD_MARGIN: Final = 4.0


class Product(LeastScore):
    """The least (queued + uncached tokens) × (requests + 1). Must know: prompts, first tokens.

    This is LMetric, from "Simple is Better: Multiplication May Be All You Need for LLM Request
    Scheduling".
    """

    def __init__(self, system: System) -> None:
        super().__init__([0] * len(system.rates))

    def score(self, view: View, server: Candidate) -> float:
        requests = view.queue_length(server.number)
        if view.prompt_tokens == 0.0:
            return requests
        tokens = view.queued_tokens(server.number) + view.uncached_tokens(server.number)
        return tokens * (requests + 1.0)


class Affinity(LeastScore):
    """The longest cached prefix, unless it is short or its server is far above the mean load.

    Otherwise the fewest requests. Must know: prompts, and which of its own jobs have ended.
    """

    def __init__(self, system: System) -> None:
        super().__init__([0] * len(system.rates))

    def choose(self, view: View) -> i64:
        least_busy, servers = super().choose(view), view.servers
        uncached, requests, best = min(
            [(view.uncached_tokens(each), view.queue_length(each), each) for each in servers]
        )
        mean = sum([view.queue_length(each) for each in servers]) / len(servers)
        worthwhile = uncached < (1.0 - MIN_CACHED_SHARE) * view.prompt_tokens
        has_room = requests <= max(GUARD_FACTOR * mean, mean + GUARD_MARGIN)
        return best if worthwhile and has_room else least_busy

    def score(self, view: View, server: Candidate) -> float:
        return view.queue_length(server.number)


POLICIES = [
    Declaration(
        name="llm-affinity",
        rule="the longest cached prefix, unless its server is busy",
        must_know="prompts",
        build=Affinity,
        estimate="own-prompts",
    ),
    Declaration(
        name="llm-product",
        rule="least (queued + uncached tokens) × (requests + 1)",
        must_know="prompts",
        build=Product,
        estimate="own-prompts",
    ),
]
