"""Computes a study's results from the formulas whose assumptions it meets."""

from dataclasses import asdict

from lagwise.experiments.results import ClassResult, ExperimentResults, ResultRow
from lagwise.experiments.simulation import new_results
from lagwise.study import Study
from lagwise_balancer.planning.prediction import predict
from lagwise_balancer.planning.stability import instability
from lagwise_balancer.scenario.distributions import build_delay


def theory(study: Study) -> ExperimentResults:
    study.require_traffic()
    system, results = study.system, new_results(study)
    if system.has_batching:
        results.notes.append("Theory has no formula for batching servers.")
        return results
    if not system.poisson_arrivals:
        results.notes.append("Theory needs Poisson arrivals, so it has no answer here.")
        return results
    if system.loses_jobs or system.events:
        results.notes.append(
            "Theory has no answer where jobs can be shed, lost or time out, or servers change."
        )
        return results
    delays = [build_delay(study.scenario.delay_of(group)) for group in study.scenario.servers]
    undelayed = not system.ack_loss and all(delay and delay.mean == 0 for delay in delays)
    for policy in study.policies:
        picker = study.picker(policy)
        if reason := instability(system, picker.policy):
            row = ResultRow(policy.title, "theory", unstable=True, reason=reason, kind="exact")
        else:
            answer = predict(system, picker, undelayed)
            figures = asdict(answer)
            means = figures.pop("class_responses") or ()
            by_class = zip(system.classes, means, strict=False)
            classes = [ClassResult(each.path, None, mean) for each, mean in by_class]
            row = ResultRow(policy.title, "theory", **figures, classes=classes or None)
        results.results.append(row)
        if plan := picker.policy.describe_plan(system):
            results.notes.append(f"{policy.title}: {plan}.")
    return results
