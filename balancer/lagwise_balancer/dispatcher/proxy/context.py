"""What all the connections of a listener share."""

from typing import final

from lagwise_balancer.dispatcher.pool.lease import Pool
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.dispatcher.proxy.gathering import Gathering
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.retry_budget import RetryBudget
from lagwise_balancer.dispatcher.proxy.route import Route, Router
from lagwise_balancer.dispatcher.proxy.streams import Connector


@final
class ProxyContext:
    def __init__(
        self, pool: Pool, connector: Connector, options: ProxyOptions, counters: ProxyCounters
    ) -> None:
        self.route = Route(pool, RetryBudget(), counters)  # to the top-level servers
        self.router: Router | None = None
        self.connector = connector
        self.options = options
        self.counters = counters
        self.gathering = Gathering()
        self.draining = False

    def elapse(self, seconds: float) -> None:
        self.route.retry_budget.elapse(seconds)
        if self.router is not None:
            for budget in self.router.retry_budgets():
                budget.elapse(seconds)
