"""A study, answered by the formula whose assumptions it meets."""

from dataclasses import asdict

from balancer.prediction import describe, predict
from balancer.scenario.distributions import build_delay
from balancer.stability import instability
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
        if reason := instability(system, router.policy):
            row = Row(policy.name, "theory", unstable=True, reason=reason, kind="exact")
        else:
            answer = predict(system, router, undelayed=delay is not None and delay.mean == 0)
            row = Row(policy.name, "theory", **asdict(answer))
        results.results.append(row)
        if plan := describe(system, router.policy):
            results.notes.append(f"{policy.name}: {plan}.")
    return results
