"""A pool that gives leases on backends that do not exist."""

from lagwise_balancer.common.clock import Clock
from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.leasing import LeasingPool
from lagwise_balancer.scenario.serving import HealthTable


def leasing_pool(given):
    pool = BackendPool(given.picker(given.policies[0]), Clock(), None)
    for server, facts in enumerate(given.system.servers):
        pool.backends.append(Backend(Address("127.0.0.1", 1 + server), HealthTable()))
        pool.backends[-1].join(server, facts, HealthTable())
    leasing = LeasingPool(pool)
    leasing.supervisor.update_rotation()
    return leasing
