"""Requests pass the queue by while the proxy's own lag is much of their time.

The tests date their events in the past, so the lag is at least as long as they say.
"""

import asyncio
import random
from time import monotonic

import pytest

from lagwise_balancer.dispatcher.pool.lease import Hold
from lagwise_balancer.dispatcher.pool.loop_lag import SAMPLE_EVERY, SAMPLE_WITHIN, LoopLag
from lagwise_balancer.model.job import RequestFacts
from tests.support.leases import leasing_pool
from tests.support.studies import study

AGO = 100.0  # seconds. The loop's turn then seems twice as long


async def respond(lag, seconds, gap=0.0):
    """Two samples, since the first has no start. Returns the time of the last response."""
    last = monotonic() - AGO
    for left in reversed(range(2 * SAMPLE_EVERY)):
        lag.on_response(seconds, last - left * gap)
    await asyncio.sleep(0)
    return last


@pytest.mark.parametrize(("seconds", "dominates"), [(2 * AGO, True), (200 * AGO, False)])
def test_the_lag_is_weighed_against_the_response_time(seconds, dominates):
    lag = LoopLag()
    then = asyncio.run(respond(lag, seconds))
    now = monotonic()
    assert 2 * AGO <= lag.seconds(now) <= 2 * (now - then)
    assert lag.dominates(now) == dominates
    later = now + lag.seconds(now) + SAMPLE_WITHIN
    assert (lag.seconds(later), lag.dominates(later)) == (0, False)


def test_light_traffic_has_no_lag():
    lag = LoopLag()
    asyncio.run(respond(lag, 0.001, gap=2 * SAMPLE_WITHIN / SAMPLE_EVERY))
    assert (lag.seconds(monotonic()), lag.dominates(monotonic())) == (0, False)


def pool_with(**queue):
    given = study("auto", rates=(1, 1), feedback__source="response", queue=queue)
    leasing = leasing_pool(given)
    leasing.holder.configure(given.system, [None, None], 60.0)
    return leasing, leasing.pool.gate


def acquire(leasing, now):
    return leasing.acquire(RequestFacts(-1.0, 1.0), now, False)


def test_requests_that_bypass_the_queue_still_count_at_their_servers():
    async def run():
        (leasing, gate), rng, leases, kinds = pool_with(), random.Random(1), [], set()
        await respond(leasing.loop_lag, 0.001)
        for _ in range(200):
            lapsed = rng.random() < 0.5
            now = monotonic() + 10 * AGO * lapsed
            if leases and rng.random() < 0.45:
                leases.pop(rng.randrange(len(leases))).release(now)
                assert (gate.limits.own_delay == 0) == lapsed
            else:
                leases.append(acquire(leasing, now))
                kinds.add((lapsed, leases[-1].visit is None))
            counts = [sum(each.endpoint is one for each in leases) for one in leasing.pool.backends]
            assert [server.own for server in gate.limits.servers] == counts
        return kinds

    assert asyncio.run(run()) == {(False, True), (True, False)}


def test_neither_a_fixed_limit_nor_overload_is_bypassed():
    async def run():
        (fixed, _), (losing, gate) = pool_with(limit=1), pool_with()
        gate.limits.losing = True
        for each in (fixed, losing):
            await respond(each.loop_lag, 0.001)
        held = [isinstance(acquire(fixed, monotonic()), Hold) for _ in range(3)]
        assert held == [False, False, True]
        assert acquire(losing, monotonic()).visit is not None

    asyncio.run(run())
