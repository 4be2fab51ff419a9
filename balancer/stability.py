"""Whether a policy is unstable on a system, as far as that can be told without a run."""

from dataclasses import replace

from balancer.model.system import System
from balancer.policies.policy import Policy
from balancer.policies.power_of_d import PowerOfD
from balancer.simulator.stability import overload
from balancer.theory.power_of_d.rules import Rule


def instability(system: System, policy: Policy) -> str | None:
    if reason := overload(system, policy.shares()):
        return reason
    if system.arrival_rate and system.mean_size and (rule := power_of_d_rule(system, policy)):
        from balancer.theory.power_of_d import mean_field  # SciPy

        # Without the background the servers only have more to spare, so a verdict still holds.
        return mean_field.instability(rule, system.arrival_rate * (1 - system.background_share))
    return None


def power_of_d_rule(system: System, policy: Policy) -> Rule | None:
    """In jobs a second. None for another policy, or if a class holds servers of unequal rates."""
    if not isinstance(policy, PowerOfD) or set(system.rates) != set(policy.rule.rates):
        return None
    return replace(policy.rule, rates=[rate / system.mean_size for rate in policy.rule.rates])
