"""Least work left (LWL). Hyytiä and Aalto, "Round-Robin Routing Policy", section 3."""

import math
from dataclasses import replace
from typing import Final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.assumptions import Information, routes_every_job
from lagwise_balancer.policies.declaration import Declaration
from lagwise_balancer.policies.least_score import Candidate, LeastScore
from lagwise_balancer.policies.parameters import number_within, tie_ranks
from lagwise_balancer.policies.view import View
from lagwise_balancer.theory.answer import Answer, exact

MAX_IMBALANCE: Final = 8.0  # so that the reserved server never idles beside a huge backlog


class LeastWorkLeft(LeastScore):
    """The server that will be free first. Must know: rates and sizes."""

    def __init__(self, system: System, ties: object = "first") -> None:
        super().__init__(tie_ranks(system, ties))

    def score(self, view: View, server: Candidate) -> float:
        return view.backlog(server.number)

    def max_fall(self, server: Candidate, estimate: Estimate) -> float:
        return 1.0 if server.score > 0.0 else 0.0

    def predict(self, system: System, information: Information) -> Answer | None:
        """On equal FCFS servers LWL is one shared queue, which for equal jobs is round-robin."""
        from lagwise_balancer.theory.bounds import shared_queue
        from lagwise_balancer.theory.round_robin import round_robin

        servers = len(system.rates)
        alike = len(set(system.rates)) == 1 and set(system.disciplines) == {"fcfs"}
        exact_backlogs = not system.size_noise and not system.feedback.probes
        if not (alike and exact_backlogs and routes_every_job(system, information)):
            return None
        answer = None
        if system.exponential_sizes:
            answer = exact(system, "M/M/m", shared_queue(system), [1 / servers] * servers)
        elif system.sizes and len(system.sizes.probs) == 1:
            answer = round_robin(system, range(servers))
        if answer is None:
            return None
        # Which server a job gets is not known, and so neither is its fee.
        same_fees = len(set(system.servers)) == 1
        return replace(answer, utilisation=None, mean_cost=answer.mean_cost if same_fees else None)


class ReservingLeastWorkLeft(LeastScore):
    """LWL, but a long job passes over the least backlog unless that is about to run out.

    So short jobs keep a short queue. Must know: rates, sizes, and two moments of the sizes.
    """

    def __init__(
        self,
        system: System,
        cutoff: object = None,
        threshold: object = None,
        ties: object = "first",
    ) -> None:
        super().__init__(tie_ranks(system, ties))
        residual = system.size_second_moment / (2 * system.mean_size * max(system.rates))
        given = residual if threshold is None else threshold
        self.threshold = number_within("threshold", given, 0, 1e12)
        self.cutoff = number_within(
            "cutoff", system.mean_size if cutoff is None else cutoff, 0, 1e12
        )
        self.reserved: i64 = -1

    def choose(self, view: View) -> i64:
        self.reserved = -1
        first = super().choose(view)
        least = view.backlog(first)
        if view.job_size <= self.cutoff or least <= self.threshold or len(view.servers) == 1:
            return first
        self.reserved = first
        second = super().choose(view)
        return second if view.backlog(second) < MAX_IMBALANCE * least else first

    def score(self, view: View, server: Candidate) -> float:
        return math.inf if server.number == self.reserved else view.backlog(server.number)


POLICIES = [
    Declaration(
        name="lwl",
        rule="least work left",
        must_know="rates, sizes",
        build=LeastWorkLeft,
        parameters=("ties",),
        estimate="naive",
        needs="size",
        tracks_jobs=True,
    ),
    Declaration(
        name="lwl-reserve",
        rule="the same, but long jobs spare the shortest queue",
        must_know="rates, sizes, their distribution",
        build=ReservingLeastWorkLeft,
        parameters=("cutoff", "threshold", "ties"),
        estimate="naive",
        needs="size",
        tracks_jobs=True,
        uses_distribution=lambda given: not {"cutoff", "threshold"} <= given.keys(),
    ),
]
