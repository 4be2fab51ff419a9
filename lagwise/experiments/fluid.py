"""The fluid path of a study's two servers."""

from lagwise.study import Study
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.theory.fluid import Corner, fluid_path


def check_policy(policy: object) -> None:
    if policy not in ("w-jsq", "w-lxp"):
        raise InputError(f"--policy {policy!r} has no fluid model; use w-jsq or w-lxp")


def fluid_of(study: Study, until: float | None) -> list[Corner]:
    """By default it ends when both queues are empty."""
    study.require_traffic()
    system = study.system
    if system.has_batching:
        raise InputError(f"{study.origin}: servers: batching servers have no fluid model")
    if len(system.rates) != 2 or not any(system.initial_jobs):
        raise InputError(
            f"{study.origin}: servers: a fluid model needs two; give them initial_jobs"
        )
    if system.capacities or system.events:
        raise InputError(f"{study.origin}: servers: a fluid model has no capacity and no events")
    rates = system.service_rates
    spare = [rate - bg for rate, bg in zip(rates, system.background_rates, strict=True)]
    spare.append(sum(rates) - system.arrival_rate)
    if until is None:
        if min(spare) <= 0:
            raise InputError(f"{study.origin}: these servers never empty; give --until")
        backlogs = [*system.initial_jobs, sum(system.initial_jobs)]
        until = max(jobs / rate for jobs, rate in zip(backlogs, spare, strict=True))
    return fluid_path(system, study.only_policy().name == "w-lxp", until)
