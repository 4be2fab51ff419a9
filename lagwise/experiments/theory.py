"""A study, answered by the formula whose assumptions it meets."""

from dataclasses import asdict

from balancer.model.system import System
from balancer.policies.random_split import RandomSplit
from balancer.policies.round_robin import RoundRobin
from balancer.policies.router import Router
from balancer.policies.shortest_queue import ShortestQueue
from balancer.scenario.distributions import build_delay
from balancer.simulator.stability import overload
from balancer.theory import markov
from balancer.theory.answer import Answer
from balancer.theory.bounds import lower_bound
from balancer.theory.round_robin import round_robin
from balancer.theory.split import random_split
from lagwise.experiments.results import Results, Row
from lagwise.experiments.simulation import new_results
from lagwise.study import Study


def theory(study: Study) -> Results:
    study.require_traffic()
    system, results = study.system, new_results(study)
    if not system.poisson_arrivals:
        results.notes.append("Theory needs Poisson arrivals, so it has no answer for a trace.")
        return results
    delay = build_delay(study.scenario.feedback.delay)
    for policy in study.policies:
        router = study.router(policy)
        if reason := overload(system, router.policy.shares()):
            row = Row(policy.name, "theory", unstable=True, reason=reason, kind="exact")
        else:
            answer = _exact(system, router, undelayed=delay is not None and delay.mean == 0)
            row = Row(
                policy.name, "theory", **asdict(answer or lower_bound(system, router.sees_size))
            )
        results.results.append(row)
    return results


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
