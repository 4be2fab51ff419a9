"""The index of a large pool against scoring every server for every job."""

import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise.experiments.simulation import start
from lagwise_balancer.policies.score_tree import ScoreTree
from lagwise_balancer.simulator.statistics import Statistics
from tests.support.studies import study

EQUAL, UNEQUAL = {1: 70}, {3: 20, 1: 30, 0.3: 20}
SLOTS = {"servers__slots": 3}
RESPONSES = {"feedback__source": "response"}
CASES = [
    ("jsq", EQUAL, {}),
    ("jsq", EQUAL, {"policy__ties": "first"}),
    ("sed", UNEQUAL, {}),
    ("sed", UNEQUAL, {"policy__ties": "fastest", "workload__load": 0.95}),
    ("sed-0", UNEQUAL, SLOTS | {"feedback__delay": 1}),
    ("w-lxp", UNEQUAL, {"feedback__delay": 1, "dispatcher__count": 2}),
    ("jsq-polled", EQUAL, {"feedback__source": "poll", "feedback__interval": 2}),
    ("jsq-e", EQUAL, {"feedback__delay": 2}),
    ("jsq-ed", EQUAL, {"feedback__delay": 2}),
    ("jsq-ed", EQUAL, {"feedback__delay": 2, "workload__load": 0.3}),
    ("sed-ed", UNEQUAL, {"feedback__delay": 0.5}),
    ("sed-ed", EQUAL, {"servers__slots": 2, "feedback__delay": 0.1}),
    ("lwl", UNEQUAL, {"feedback__delay": 1}),
    ("lwl", EQUAL, {"feedback__delay": 1, "workload__load": 0.99, "policy__ties": "random"}),
    ("auto", UNEQUAL, RESPONSES | {"dispatcher__count": 2}),
    ("auto", EQUAL, RESPONSES | {"queue__limit": 1}),
    ("auto", UNEQUAL, {"feedback__delay": 2}),
    ("auto", UNEQUAL, {"feedback__delay": 2, "dispatcher__count": 2}),
    ("auto", UNEQUAL, {"feedback__delay": 2, "dispatcher__mode": "async"}),
    ("auto", UNEQUAL, {"feedback__source": "poll", "feedback__interval": 2}),
    ("auto", UNEQUAL, RESPONSES | {"dispatcher__count": 2, "dispatcher__peer_delay": 0.1}),
    ("auto", UNEQUAL, RESPONSES | {"dispatcher__count": 2, "dispatcher__peer_delay": 0}),
]


def simulation_of(policy, rates, jobs, indexed, **given):
    planned = study(policy, rates, **given)
    stats = Statistics(planned.system, 0, jobs)
    stats.keep_jobs()
    simulation = start(planned, planned.policies[0], stats)
    for picker in simulation.pickers:
        assert picker.index is not None
        picker.index = picker.index if indexed else None
    return simulation


@settings(max_examples=30)
@given(
    st.lists(st.integers(0, 2), min_size=1, max_size=9),
    st.lists(st.tuples(st.integers(0, 8), st.sampled_from([-1.0, 0.0, 2.0, 3.5, math.inf]))),
)
def test_the_tree_agrees_with_a_list(ranks, changes):
    tree, scores = ScoreTree(ranks), [math.inf] * len(ranks)
    for server, score in changes:
        scores[server % len(ranks)] = score
        tree.set(server % len(ranks), score)
        if (best := min(zip(scores, ranks, strict=True)))[0] < math.inf:
            tied = [n for n, each in enumerate(zip(scores, ranks, strict=True)) if each == best]
            assert [tree.tied(place) for place in range(tree.root.ties)] == tied
            assert tree.root.above == min(s for s in [*scores, math.inf] if s > best[0])
            tree.collect(2.0, found := [])
            assert found == [n for n, each in enumerate(scores) if each <= 2.0]


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "rates", "given"), CASES)
def test_every_job_goes_where_it_would_without_the_index(policy, rates, given):
    runs = [simulation_of(policy, rates, 1200, indexed, **given) for indexed in (True, False)]
    for run in runs:
        run.run(1200)
        run.drain()
    assert len(runs[0].stats.by_job) == 1200
    assert runs[0].stats.by_job == runs[1].stats.by_job


@pytest.mark.parametrize("policy", ["jsq", "lwl"])
def test_that_also_holds_while_the_offer_changes(policy):
    runs = [simulation_of(policy, EQUAL, 300, indexed) for indexed in (True, False)]
    rng = random.Random(1)
    for turn in range(30):
        offer = rng.sample(range(70), rng.choice([3, 66, 68, 70]))
        for run in runs:
            run.pickers[0].restrict(tuple(sorted(offer) if turn % 5 else offer))
            run.run(10)
    for run in runs:
        run.drain()
    assert len(runs[0].stats.by_job) == 300
    assert runs[0].stats.by_job == runs[1].stats.by_job


@pytest.mark.parametrize(
    ("policy", "given"),
    [
        ("jsq-ed", {"feedback__delay": 1, "dispatcher__count": 2}),
        ("jsq-ed", {"feedback__delay": {"dist": "exponential", "mean": 1}}),
        ("lwl-reserve", {}),
    ],
)
def test_scores_that_cannot_be_bounded_are_not_indexed(policy, given):
    planned = study(policy, EQUAL, **given)
    simulation = start(planned, planned.policies[0], Statistics(planned.system, 0, 1))
    assert simulation.pickers[0].index is None
