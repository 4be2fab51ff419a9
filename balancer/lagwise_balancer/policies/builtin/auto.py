"""The default policy. It is told no rates, no delay and no number of replicas."""

from lagwise_balancer.estimators.auto.constants import OWN_JOB_WEIGHT
from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.model.system import System
from lagwise_balancer.policies.declaration import Declaration
from lagwise_balancer.policies.least_score import Candidate, LeastScore
from lagwise_balancer.policies.parameters import tie_ranks
from lagwise_balancer.policies.view import View


class Auto(LeastScore):
    """The least (N + ½) × slowness, both learned. Must know: nothing in advance."""

    def __init__(self, system: System, ties: object = "random") -> None:
        super().__init__(tie_ranks(system, ties))

    def score(self, view: View, server: Candidate) -> float:
        jobs = view.hedged_queue_length(server.number)
        return (jobs + OWN_JOB_WEIGHT) * view.slowness(server.number)

    def max_fall(self, server: Candidate, estimate: Estimate) -> float:
        slowness = estimate.slowness()
        return estimate.max_drain(server.score / slowness - OWN_JOB_WEIGHT) * slowness


POLICIES = [
    Declaration(
        name="auto",
        rule="least (queue + ½) / learned speed",
        must_know="any feedback",
        build=Auto,
        parameters=("ties",),
        estimate="learned",
    )
]
