"""Theory's answer for one policy, by the formula whose assumptions it meets."""

import json
import sys

from pydantic import TypeAdapter

from balancer.model.system import System
from balancer.policies.random_split import RandomSplit
from balancer.policies.registry import PolicyChoice, build_router
from balancer.policies.round_robin import RoundRobin
from balancer.policies.router import Router
from balancer.policies.shortest_queue import ShortestQueue
from balancer.simulator.stability import overload
from balancer.theory import markov
from balancer.theory.answer import Answer
from balancer.theory.bounds import lower_bound
from balancer.theory.round_robin import round_robin
from balancer.theory.split import random_split


def predict(system: System, router: Router, undelayed: bool) -> Answer:
    """Arrivals must be Poisson, and no server overloaded."""
    return _exact(system, router, undelayed) or lower_bound(system, router.sees_size)


def _exact(system: System, router: Router, undelayed: bool) -> Answer | None:
    policy = router.policy
    if isinstance(policy, RandomSplit):
        return random_split(system, policy.shares())
    if isinstance(policy, RoundRobin):
        return round_robin(system, policy.sequence)
    # The time-aware estimate is wrong even with no delay: it takes silence to mean nothing.
    sees_truth = router.estimate == "perfect" or (undelayed and router.estimate != "time-aware")
    if isinstance(policy, ShortestQueue) and sees_truth:
        return markov.shortest_queue(system, policy.speeds, policy.ranks)
    return None


def main() -> None:
    """For a dispatcher, which must neither import SciPy nor pause. See `dispatcher.forecast`."""
    policy, system, path = TypeAdapter(tuple[PolicyChoice, System, list[str]]).validate_json(
        input()
    )
    sys.path += path
    router = build_router(policy, system, 0)
    if not overload(system, router.policy.shares()):
        undelayed = not system.measure_delay and max(system.ack_delays, default=1) == 0
        answer = predict(system, router, undelayed)
        print("\n" + json.dumps({"kind": answer.kind, "mean_response": answer.mean_response}))


if __name__ == "__main__":
    main()
