"""The shortcuts that keep the work for a check or a request from growing with the pool."""

import asyncio
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.dispatcher.pool import outliers
from lagwise_balancer.dispatcher.pool.checks import CHECKS_AT_ONCE, CheckPacer
from tests.balancer.dispatcher.pool.test_leasing import leasing_pool
from tests.support.studies import study

SIZE = 100
LARGE = study("own-count", rates={1: SIZE}, feedback__source="response")


def test_backends_that_go_down_leave_at_once_and_those_that_return_soon_follow():
    async def run():
        supervisor = leasing_pool(LARGE).supervisor
        backends, rotation = supervisor.pool.backends, supervisor.rotation
        order, up = random.Random(1).sample(backends, SIZE), set(range(SIZE))
        for backend in order:
            for _ in range(backend.health.rules.down_after):
                supervisor.on_check(backend, "no answer", False)
            up.remove(backend.server)
            assert rotation.offer(None) == tuple(sorted(up) or range(SIZE))  # it fails open
        for backend in order[:10]:
            supervisor.on_check(backend, None, True)
        async with asyncio.timeout(20):
            while len(rotation.usable) < 10:
                await supervisor.next_update()
        assert rotation.numbers == tuple(sorted(each.server for each in order[:10]))

    asyncio.run(run())


def test_a_burst_of_ejections_keeps_to_the_cap():
    async def run():
        supervisor = leasing_pool(LARGE).supervisor
        for backend in reversed(supervisor.pool.backends):
            for _ in range(10):
                supervisor.on_success(supervisor.pool.backends[0])
                supervisor.on_failure(backend, "status 500")
        return supervisor

    supervisor = asyncio.run(run())
    ejected = [each.server for each in supervisor.pool.backends if each.health.ejected_until > 0]
    assert ejected == [*range(SIZE // 2, SIZE)]
    assert supervisor.rotation.numbers == tuple(range(SIZE // 2))


def test_offers_follow_the_credit_and_stay_the_same_object_while_they_can():
    supervisor, rng = leasing_pool(LARGE).supervisor, random.Random(1)
    backends, rotation = supervisor.pool.backends, supervisor.rotation
    for backend in backends[:5]:
        backend.health.warming_since = 0.0
    rotation.update(backends, 5.0)
    for _ in range(300):
        rotation.earn_credit()
        chosen = rng.choice(backends[:5])
        chosen.in_flight = rng.randrange(2)
        chosen.credit -= chosen.credit >= 1
        assert rotation.preview() == tuple(b.server for b in backends if b.credit >= 1)
        assert rotation.preview() is rotation.preview()
        held = tuple(b.server for b in backends if b.credit >= 1 or not b.in_flight)
        assert rotation.for_held() == held


@settings(max_examples=10)
@given(st.integers(1, SIZE), st.floats(0, 1), st.integers(0, 1000))
def test_the_full_backends_are_those_that_are_full_one_by_one(size, share, seed):
    serving, rng = leasing_pool(LARGE).pool.backends[:size], random.Random(seed)
    for backend in serving:
        refusals = rng.random() * (rng.random() < share)
        for _ in range(15):
            backend.health.on_answer(0.1, rng.random() < refusals, 0.0)
    assert outliers.full_among(serving) == {
        each for each in serving if outliers.is_full(each.health, outliers.others_of(each, serving))
    }


def test_checks_are_spread_over_their_interval():
    pacer = CheckPacer()
    tenths = [int(10 * pacer.offset(1.0)) for _ in range(5000)]
    assert all(abs(tenths.count(tenth) - 500) <= 5 for tenth in range(10))


def test_only_a_few_checks_start_in_one_turn_of_the_loop():
    async def run():
        pacer = CheckPacer()
        checks, started = [asyncio.create_task(pacer.turn()) for _ in range(100)], 0
        while started < len(checks):
            await asyncio.sleep(0)
            before, started = started, sum(each.done() for each in checks)
            assert started - before <= CHECKS_AT_ONCE

    asyncio.run(run())
