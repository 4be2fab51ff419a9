"""Join the shortest queue (JSQ) and shortest expected delay (SED), over any estimate."""

from collections.abc import Callable
from typing import Final

from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.estimators.factory import ESTIMATES
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.assumptions import Information, sees_true_queues
from lagwise_balancer.policies.declaration import Declaration
from lagwise_balancer.policies.least_score import Candidate, LeastScore
from lagwise_balancer.policies.parameters import tie_ranks
from lagwise_balancer.policies.policy import Policy
from lagwise_balancer.policies.view import View
from lagwise_balancer.theory.answer import Answer

SUFFIXES: Final = {"": "perfect", "-0": "naive", "-e": "time-aware", "-ed": "delay-aware"}


class ShortestQueue(LeastScore):
    """The server with the least (N + own_job) / speed. Must know: an estimate of each length N.

    Equal speeds give JSQ; the service rates give SED. Hyytiä and Righter, "Dynamic Routing Problems
    with Delayed Information", P2 to P5 and section 5. With `own_job` 0 it is w-JSQ, or w-LXP.
    """

    def __init__(self, speeds: list[float], ranks: list[int], own_job: float = 1.0) -> None:
        super().__init__(ranks)
        self.own_job = own_job
        self.speeds = speeds
        for server in self.candidates:
            server.slowness = 1.0 / speeds[server.number]

    def score(self, view: View, server: Candidate) -> float:
        return (view.hedged_queue_length(server.number) + self.own_job) * server.slowness

    def max_fall(self, server: Candidate, estimate: Estimate) -> float:
        return estimate.max_drain(server.score / server.slowness - self.own_job) * server.slowness

    def added_jobs(self) -> float | None:
        return self.own_job

    def predict(self, system: System, information: Information) -> Answer | None:
        from lagwise_balancer.theory.markov import shortest_queue

        if sees_true_queues(system, information) and (self.own_job or len(set(self.speeds)) == 1):
            return shortest_queue(system, self.speeds, self.ranks)
        return None


class SlotAware(ShortestQueue):
    """SED where a job may find a free slot: the least max(N + 1, slots) / speed. Must know: slots.

    Among servers that would start it at once and are as fast, the least full one is taken.
    """

    def __init__(self, speeds: list[float], slots: list[int], ranks: list[int]) -> None:
        super().__init__(speeds, ranks)
        self.slots = slots

    def score(self, view: View, server: Candidate) -> float:
        jobs = view.hedged_queue_length(server.number) + 1.0
        return (max(jobs, float(self.slots[server.number])) + 1e-3 * jobs) * server.slowness

    def max_fall(self, server: Candidate, estimate: Estimate) -> float:
        return 1.001 * super().max_fall(server, estimate)

    def added_jobs(self) -> float | None:
        return None


def jsq(system: System, ties: object = "random") -> Policy:
    return ShortestQueue([1.0] * len(system.rates), tie_ranks(system, ties))


def sed(system: System, ties: object = "random") -> Policy:
    if system.has_slots:
        slots = [server.slots for server in system.servers]
        return SlotAware(system.service_rates, slots, tie_ranks(system, ties))
    return ShortestQueue(system.service_rates, tie_ranks(system, ties))


def weighted_jsq(system: System, ties: object = "random") -> Policy:
    return ShortestQueue(system.service_rates, tie_ranks(system, ties), own_job=0.0)


def _over_each_estimate(
    name: str, rule: str, build: Callable[..., Policy], needs_rates: bool
) -> list[Declaration]:
    declarations = []
    for suffix, estimate in SUFFIXES.items():
        known = ESTIMATES[estimate]
        declarations.append(
            Declaration(
                name=name + suffix,
                rule=f"{rule}, {estimate} estimate",
                must_know=f"rates, {known}" if needs_rates and "rates" not in known else known,
                build=build,
                parameters=("ties",) if suffix else ("ties", "estimate"),
                estimate=estimate,
            )
        )
    return declarations


POLICIES = [
    *_over_each_estimate("jsq", "shortest queue", jsq, needs_rates=False),
    *_over_each_estimate("sed", "least (queue + 1) / rate", sed, needs_rates=True),
    Declaration(
        name="w-jsq",
        rule="least queue / rate",
        must_know=f"rates, {ESTIMATES['perfect']}",
        build=weighted_jsq,
        parameters=("ties", "estimate"),
        estimate="perfect",
    ),
]
