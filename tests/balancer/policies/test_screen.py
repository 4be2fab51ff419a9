"""Choosing by bounds against scoring every server for every job."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.policies.declaration import PolicyChoice
from lagwise_balancer.policies.registry import build_picker
from tests.support.histories import Servers
from tests.support.studies import study

JOB = RequestFacts(1.0, 1.0)
RULES = [
    PolicyChoice("jsq-e", {}),
    PolicyChoice("jsq-ed", {}),
    PolicyChoice("jsq-ed", {"ties": "first"}),
    PolicyChoice("sed-e", {"ties": "fastest"}),
    PolicyChoice("sed-ed", {}),
    PolicyChoice("w-jsq", {"estimate": "delay-aware"}),
]


def pickers_for(rule, system, seed):
    screened, plain = (build_picker(rule, system, seed) for _ in range(2))
    assert screened.screen is not None
    plain.screen = None
    return screened, plain


def compare(rules, rates, delay, load, faults, seed, jobs):
    """The second rule takes over half way. With faults, the offer changes too."""
    system = study("jsq-ed", rates, feedback__delay=delay).system
    servers, numbers = Servers(rates, delay, faults, seed), list(range(len(rates)))
    pickers = pickers_for(rules[0], system, seed)
    for job, now in enumerate(servers.arrivals(load, jobs)):
        for report, at in servers.reports_until(now):
            for picker in pickers:
                picker.on_report(report, at)
        if job == jobs // 2:
            earlier, pickers = pickers, pickers_for(rules[1], system, seed)
            for picker, old in zip(pickers, earlier, strict=True):
                picker.inherit(old, numbers, now)
        if servers.rng.random() < faults:
            offer = tuple(servers.rng.sample(numbers, servers.rng.randint(1, len(rates))))
            for picker in pickers:
                picker.restrict(offer)
        server, expected = (picker.choose(now, JOB) for picker in pickers)
        assert server == expected
        for picker in pickers:
            picker.send(server, now)
        servers.send(server, now)
    assert pickers[0].view.random() == pickers[1].view.random()


@pytest.mark.parametrize("rule", RULES)
def test_every_job_goes_where_it_would_without_the_screen(rule):
    compare([rule, rule], [1.0, 1.0, 2.0], 2.0, 0.75, 0.02, 1, 100)


@pytest.mark.slow
@settings(max_examples=25, deadline=None)
@given(
    st.tuples(st.sampled_from(RULES), st.sampled_from(RULES)),
    st.lists(st.sampled_from([0.3, 1.0, 1.0, 2.0]), min_size=2, max_size=4),
    st.sampled_from([0.0, 0.5, 2.0, 10.0, 40.0]),
    st.sampled_from([0.05, 0.5, 0.75, 1.1]),
    st.sampled_from([0.0, 0.02, 0.2]),
    st.integers(0, 2**32),
)
def test_that_holds_for_any_history(rules, rates, delay, load, faults, seed):
    compare(rules, rates, delay, load, faults, seed, 160)


@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        ("jsq", {}),
        ("jsq-ed", {"servers__slots": 2}),
        ("jsq-ed", {"dispatcher__count": 2}),
        ("jsq-ed", {"feedback__delay": {"dist": "exponential", "mean": 2}}),
    ],
)
def test_estimates_without_bounds_are_not_screened(policy, settings):
    system = study(policy, **{"feedback__delay": 2} | settings).system
    assert build_picker(PolicyChoice(policy, {}), system, 1).screen is None
