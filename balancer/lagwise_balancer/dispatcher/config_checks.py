"""Refuses a pool whose policy cannot work with its settings."""

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.dispatcher.config import DispatcherConfig, naming_pool
from lagwise_balancer.dispatcher.socket_checks import check_unix_backends
from lagwise_balancer.estimators.factory import ESTIMATES
from lagwise_balancer.policies.registry import estimate_of, look_up

HOW_TO_GIVE = {
    "size": "set proxy.size_header to Content-Length, or to a header of your own",
    "value": "set proxy.value_header, give rules as [[proxy.values]], or give its route a value",
}


def check_pools(config: DispatcherConfig) -> None:
    for name, pool in config.by_pool().items():
        with naming_pool(name):
            check_pool(pool)


def check_pool(pool: DispatcherConfig) -> None:
    check_unix_backends(pool.backends, pool.mode, pool.health.port, pool.gauge_port)
    name, declaration = pool.policy.name, look_up(pool.policy.name)
    must_know = declaration.must_know, ESTIMATES.get(estimate_of(pool.policy) or "", "")
    if "rate" in pool.unstated and any("rates" in each for each in must_know):
        raise InputError(
            f"servers.rate: is missing, and {name} must know the rates; add it, "
            "or use a policy that learns them, such as auto"
        )
    if pool.sticky and pool.mode == "redirect":
        raise InputError(
            'policy.sticky: a redirect sets no cookie; remove it, or set dispatcher.mode = "proxy"'
        )
    if pool.dns_groups and (key := pool.pool_bound_parameter()):
        raise InputError(f"policy.{key}: discovered servers have no fixed numbers; remove it")
    needs = declaration.needs
    learned = needs == "size" and (pool.system.learns_sizes or "learn_sizes" in pool.by_policy)
    if learned and declaration.uses_distribution(pool.policy.parameters):
        if len(pool.system.with_learned_sizes().few_sizes) < 2:
            raise InputError(
                f"policy: {name} needs each request's size, or the routes to plan for; "
                f"{HOW_TO_GIVE['size']}, or give the routes as [[workload.classes]]"
            )
    elif needs and not learned and not _gives(pool, needs):
        raise InputError(f"policy: {name} needs each request's {needs}; {HOW_TO_GIVE[needs]}")
    if needs in pool.unstated and declaration.uses_distribution(pool.policy.parameters):
        raise InputError(
            f"policy: {name} plans for the distribution of {needs}s; set workload.{needs}"
        )


def _gives(pool: DispatcherConfig, amount: str) -> bool:
    valued = (route for route in pool.routes if route.value is not None)
    return pool.proxy.gives(amount) or (
        amount == "value" and any(pool.pool_name in route.pool_weights() for route in valued)
    )
