"""Bounds against the estimates' own values, which Algorithm 1 gives."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.estimators.belief import Belief
from lagwise_balancer.estimators.bounds import Bounds
from lagwise_balancer.estimators.delay import DelayMeter, DelayProfile
from lagwise_balancer.estimators.estimates import REMEMBERED_SENDS, DelayAware, TimeAware
from lagwise_balancer.estimators.tails import Tails
from lagwise_balancer.model.report import Report
from tests.support.histories import Servers

ROUNDING = 1e-9
KINDS = {
    "time-aware": lambda rate, delay: TimeAware(rate),
    "fixed": lambda rate, delay: DelayAware(rate, DelayProfile([delay]), None),
    "measured": lambda rate, delay: DelayAware(rate, DelayProfile([0.0]), DelayMeter()),
}


@settings(max_examples=20)
@given(
    st.integers(0, 40),
    st.lists(st.sampled_from([0.0, 0.01, 0.7, 1.0, 3.0, 20.0, 900.0]), min_size=1, max_size=20),
    st.sampled_from([1e-2, 1e-4, 1e-8]),
)
def test_tails_fall_short_by_no_more_than_their_error(jobs, gaps, negligible):
    tails, belief, now = Tails(2.0, negligible), Belief(), 0.0
    tails.reset(jobs, now)
    belief.reset(jobs)
    for gap in gaps:
        now += gap
        assert (
            -ROUNDING <= belief.mean_after(2 * gap) - tails.mean_at(now) <= tails.error + ROUNDING
        )
        tails.arrive(now)
        belief.elapse(2 * gap, 1.0)
        belief.arrive()


def test_the_mean_power_of_one_job_that_may_have_left_and_a_new_one():
    tails, there = Tails(1.0, 1e-8), math.exp(-0.5)
    tails.reset(1, 0.0)
    tails.arrive(0.5)
    assert tails.mean_power(3.0) == pytest.approx(9 * there + 3 * (1 - there))


@pytest.mark.slow
@settings(max_examples=30, deadline=None)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from([0.01, 1.0, 50.0]),
    st.sampled_from([0.0, 0.5, 2.0, 10.0, 40.0, 90.0]),
    st.sampled_from([0.2, 0.5, 0.75, 1.3]),
    st.sampled_from([0.0, 0.02, 0.2]),
    st.integers(0, 2**32),
)
def test_the_bounds_contain_the_estimate(kind, rate, potential, load, faults, seed):
    servers = Servers([rate], potential / rate, faults, seed)
    bounded, exact = (KINDS[kind](rate, servers.delay) for _ in range(2))
    bounds = Bounds(bounded)
    for now in servers.arrivals(load, 150):
        for report, at in servers.reports_until(now):
            bounded.on_report(report, at)
            exact.on_report(report, at)
        floor, value = bounds.recall(now), exact.queue_length(now)
        assert floor - ROUNDING <= value
        if servers.rng.random() < 0.7:
            bounds.find(now)
            assert bounds.low - ROUNDING <= value <= bounds.high + ROUNDING
            bounds.narrow(now)
            assert bounds.low - ROUNDING <= value <= bounds.high + ROUNDING
        for each in (bounded, exact):
            each.on_send(now)
        servers.send(0, now)


def test_no_floor_outlasts_a_measured_delay_that_is_either_zero_or_one_other_value():
    """Silence then suggests an empty server, so E[N] can fall faster than the service rate."""
    estimate = DelayAware(1.0, DelayProfile([0.0]), DelayMeter())
    estimate.on_report(Report(0, 1, 0, 0, 100.0), 100.0)
    estimate.on_report(Report(0, 2, 20, 0, 0.0), 100.0)
    bounds = Bounds(estimate)
    for now in map(float, range(100, 160)):
        assert bounds.recall(now) - ROUNDING <= estimate.queue_length(now)
        bounds.find(now)


def test_after_a_long_window_the_bounds_close_in_on_the_mean_of_the_d_m_1_queue():
    estimate, gap, root = DelayAware(1.0, DelayProfile([1000.0]), None), 2.0, 0.0
    for _ in range(100):
        root = math.exp(-gap * (1 - root))
    for job in range(400):
        estimate.on_send(gap * job)
    bounds = Bounds(estimate)
    bounds.find(gap * 400)
    assert [bounds.low, bounds.high] == pytest.approx([root / (1 - root)] * 2, abs=1e-4)


@pytest.mark.slow
def test_a_time_aware_estimate_that_is_not_read_forgets_no_send():
    read, unread = TimeAware(1.0), TimeAware(1.0)
    for each in (read, unread):
        each.on_report(Report(0, 1, 3, 0, 0.0), 0.0)
    for job in range(2 * REMEMBERED_SENDS + 70):
        read.on_send(20.0 * job)
        unread.on_send(20.0 * job)
        value = read.queue_length(20.0 * job + 1)
    assert unread.queue_length(20.0 * job + 1) == value == pytest.approx(math.exp(-1))
