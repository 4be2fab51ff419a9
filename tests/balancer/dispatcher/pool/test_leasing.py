import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise_balancer.dispatcher.pool.lease import Demand, Lease, LiveRequest, Unavailable, Wait
from lagwise_balancer.dispatcher.pool.model_table import ModelTable
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.prompts import Prompt
from tests.support.leases import leasing_pool
from tests.support.studies import study

STUDY = study("own-count", rates=(1, 1), feedback__source="response")


@given(st.lists(st.none() | st.integers(0, 20)))
def test_a_lease_settles_once_however_often_it_is_released(steps):
    leasing, taken, held = leasing_pool(STUDY), [], set()
    for step in steps:
        if step is None:
            taken.append(leasing.acquire(RequestFacts(-1.0, 1.0), 0.0, False))
            held.add(taken[-1])
        elif taken:
            taken[step % len(taken)].release(0.0)
            held.discard(taken[step % len(taken)])
        assert leasing.in_flight == len(held)
        for backend, estimate in zip(
            leasing.pool.backends, leasing.pool.picker.estimates, strict=True
        ):
            expected = sum(lease.endpoint is backend for lease in held)
            assert backend.in_flight == estimate.queue_length(0.0) == expected


def test_a_send_is_never_dated_before_the_last():
    leasing, request = leasing_pool(study("jsq-ed", rates=(1,))), RequestFacts(-1.0, 1.0)
    for at in (2.0, 1.0, 3.0):
        leasing.retry(request, at, None, False)
    expected = [leasing.pool.scenario_time(at) for at in (2.0, 2.0, 3.0)]
    assert leasing.pool.picker.estimates[0].send_times == expected


def test_a_retry_avoids_the_tried_and_a_drained_pool_refuses():
    leasing, request = leasing_pool(STUDY), RequestFacts(-1.0, 1.0)
    first, second = leasing.pool.backends
    assert {leasing.retry(request, 0.0, [first], False).endpoint for _ in range(5)} == {second}
    assert (leasing.can_retry([first]), leasing.can_retry([first, second])) == (True, False)
    first.draining = second.draining = True
    leasing.supervisor.update_rotation()
    assert isinstance(leasing.acquire(request, 0.0, False), Unavailable)


@pytest.mark.parametrize("replicas", [1, 2])
def test_only_the_first_try_of_a_replica_with_peers_is_staggered(replicas):
    settings = {"dispatcher__count": 2, "dispatcher__peer_delay": 0} if replicas > 1 else {}
    leasing = leasing_pool(study("llm", rates=(1, 1), feedback__source="response", **settings))
    leasing.models = ModelTable(leasing.pool, None, None, None)
    request = LiveRequest()
    request.demand = Demand("", "", Prompt(5000, [1], 128))

    async def wait_for(wait):
        left, stays = asyncio.ensure_future(wait.outcome()), asyncio.ensure_future(wait.outcome())
        await asyncio.sleep(0)
        assert (leasing.in_flight, leasing.pool.decisions) == (2, 0)
        left.cancel()
        return await stays

    outcome = leasing.acquire(request, 0.0, False)
    assert isinstance(outcome, Wait) == (replicas > 1)
    lease = asyncio.run(wait_for(outcome)) if replicas > 1 else outcome
    assert isinstance(lease, Lease)
    assert leasing.in_flight == 1
    assert isinstance(leasing.retry(request, 0.0, [lease.endpoint], False), Lease)
