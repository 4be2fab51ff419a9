"""Theory's answer for one policy, by the formula whose assumptions it meets."""

import json
import sys
from dataclasses import replace

from pydantic import TypeAdapter

from balancer.model.system import System
from balancer.policies.policy import Policy
from balancer.policies.random_split import RandomSplit
from balancer.policies.registry import PolicyChoice, build_router
from balancer.policies.round_robin import RoundRobin
from balancer.policies.router import Router
from balancer.policies.shortest_queue import ShortestQueue
from balancer.stability import instability, power_of_d_rule
from balancer.theory import markov
from balancer.theory.answer import Answer, exact
from balancer.theory.bounds import lower_bound
from balancer.theory.power_of_d import mean_field
from balancer.theory.round_robin import round_robin
from balancer.theory.split import random_split


def predict(system: System, router: Router, undelayed: bool) -> Answer:
    """Arrivals must be Poisson, and no server overloaded."""
    return _by_formula(system, router, undelayed) or lower_bound(system, router.sees_size)


def _by_formula(system: System, router: Router, undelayed: bool) -> Answer | None:
    policy = router.policy
    if isinstance(policy, RandomSplit):
        return random_split(system, policy.shares())
    if system.background_share:
        return None
    if isinstance(policy, RoundRobin):
        return round_robin(system, policy.sequence)
    # The time-aware estimate is wrong even with no delay: it takes silence to mean nothing.
    sees_truth = router.estimate == "perfect" or (undelayed and router.estimate != "time-aware")
    if not sees_truth or (router.estimate == "last-position" and {*system.disciplines} != {"fcfs"}):
        return None
    if type(policy) is ShortestQueue and (policy.own_job or len(set(policy.speeds)) == 1):
        return markov.shortest_queue(system, policy.speeds, policy.ranks)
    return _many_servers(system, policy)


def _many_servers(system: System, policy: Policy) -> Answer | None:
    rule = power_of_d_rule(system, policy)
    if not (rule and system.exponential_sizes and mean_field.has_formula(rule)):
        return None
    if (found := mean_field.limit(rule, system.arrival_rate)) is None:
        return None
    busy = dict(zip(rule.rates, found.busy, strict=True))
    shares = [busy[rate] * rate / system.arrival_rate for rate in system.service_rates]
    answer = exact(system, "mean field, for many servers", found.mean_response, shares)
    return replace(answer, kind="limit")


def main() -> None:
    """For a dispatcher, which must neither import SciPy nor pause. See `dispatcher.forecast`."""
    policy, system, path = TypeAdapter(tuple[PolicyChoice, System, list[str]]).validate_json(
        input()
    )
    sys.path += path
    router = build_router(policy, system, 0)
    if not instability(system, router.policy):
        undelayed = not system.measure_delay and max(system.ack_delays, default=1) == 0
        answer = predict(system, router, undelayed)
        print("\n" + json.dumps({"kind": answer.kind, "mean_response": answer.mean_response}))


if __name__ == "__main__":
    main()
