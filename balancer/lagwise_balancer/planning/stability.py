"""Whether a policy is unstable on a system, as far as that can be told without a run."""

import math

from lagwise_balancer.model.system import SATURATED, System
from lagwise_balancer.policies.policy import Policy


def instability(system: System, policy: Policy) -> str | None:
    """The reason, if it is unstable."""
    # What a batching server can do depends on its cache hits, which only a run shows.
    if system.loses_jobs or system.events or system.has_batching:
        return None
    if system.holds_jobs:  # a job goes where there is room, whatever the policy's own shares
        return _overload(system, None) or _idle_round_trips(system)
    if reason := _overload(system, policy.shares()):
        return reason
    return policy.instability(system) if system.arrival_rate else None


def _overload(system: System, shares: list[float] | None) -> str | None:
    if system.load >= SATURATED:
        return f"the load is {system.load:.4g}; it must be below 1"
    work = system.arrival_rate * system.mean_size
    least = system.all_shares(shares or [0.0] * len(system.rates))
    for server, (share, rate) in enumerate(zip(least, system.rates, strict=True)):
        if (load := share * work / rate) >= SATURATED:
            cause = "" if shares else " from the background alone"
            return f"server {server} gets load {load:.4g}{cause}; it must be below 1"
    return None


def _idle_round_trips(system: System) -> str | None:
    """Under a fixed limit, a job takes up its place for its round trip too."""
    limit = system.queue and system.queue.limit
    if not isinstance(limit, int):
        return None
    most = sum(limit / (time + 2 * system.network_delay) for time in system.service_times)
    most *= 1 if system.dispatchers == 1 else math.inf  # each may fill the limit
    if system.arrival_rate * (1 - system.background_share) < most * SATURATED:
        return None
    return f"queue.limit = {limit} lets at most {most:.4g} jobs a second through; raise it"
