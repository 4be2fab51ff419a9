"""Hyytiä and Aalto's policies."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from lagwise_balancer.common.compiled import is_compiled
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.model.distributions import Constant, Exponential
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.policies.assignment import Assignment
from lagwise_balancer.simulator.engine import Simulation
from lagwise_balancer.simulator.statistics import Statistics
from lagwise_balancer.theory.moments import moments_of
from lagwise_balancer.theory.periodic import PeriodicQueue, SizeInterval
from lagwise_balancer.theory.split import cheapest_split
from tests.support.studies import LONG_RUN, agrees, predicted, simulated, study

FEES = {
    "servers": [{"rate": 1, "fee": 1}, {"rate": 1, "fee": 4}],
    "workload": {"rate": 0.8, "size": 1},
}
PARETO = {"dist": "pareto", "low": 0.3, "high": 10, "alpha": 1.1}


def with_backlogs(prepared, backlogs):
    picker = prepared.picker(prepared.policies[0])
    for ledger, backlog in zip(picker.ledgers, backlogs, strict=True):
        ledger.free_at = float(backlog)
    return picker


@pytest.mark.parametrize(
    ("policy", "parameters", "cost"),
    [
        ("lwl", {}, 2.204),
        ("myopic", {}, 2.116),
        ("fpi-rnd", {}, 1.917),
        ("fpi-rnd", {"policy__split": "uniform"}, 1.911),
        ("fpi-rr", {}, 1.879),
    ],
)
def test_the_cost_table(policy, parameters, cost):
    row = simulated(policy, **FEES, **parameters)
    assert row.mean_cost == pytest.approx(cost, abs=0.01 if is_compiled() else 0.04)


def test_the_cheapest_split():
    assert cheapest_split(study(**FEES).system)[0] == pytest.approx(0.792, abs=5e-4)


def test_the_second_iteration_takes_the_longer_queue_only_near_the_diagonal():
    prepared = study("fpi-rr", rates=(1, 1), workload={"rate": 0.5, "size": 1})
    grid = np.arange(0, 6, 0.05)

    def gaps(value):
        picker, found = with_backlogs(prepared, (0, 0)), []
        for short, long in itertools.combinations(grid, 2):
            picker.ledgers[0].free_at, picker.ledgers[1].free_at = float(short), float(long)
            if picker.choose(0, RequestFacts(1, value)):
                found.append(long - short)
        return found

    # For long queues equation 6 gives the cost to come as gap² / 12 - gap / 3. So the longer queue
    # is the better one while the gap is below 2 / (1 + 3 × value), if the value is below 1 / 3.
    for value in (0.01, 0.2):
        assert max(gaps(value)) == pytest.approx(2 / (1 + 3 * value), abs=0.06)
    assert gaps(1) == []


@given(st.lists(st.floats(0, 30), min_size=4, max_size=4), st.floats(0.1, 5), st.floats(0, 3))
def test_fpi_rr_does_as_well_as_trying_every_order(backlogs, size, value):
    system, queues = FOUR.system, FOUR_QUEUES
    costs = []
    for server, facts in enumerate(system.servers):
        after = [u + size / facts.rate * (n == server) for n, u in enumerate(backlogs)]
        later = [
            queue.values(np.array([u]))[:, 0] + np.arange(4) * fee / 4
            for queue, u, fee in zip(queues, after, system.mean_fees, strict=True)
        ]
        orders = itertools.permutations(range(4))
        best = min(sum(later[n][phase] for n, phase in enumerate(order)) for order in orders)
        costs.append(facts.fee + facts.fee_per_size * size + value * backlogs[server] + best)
    assert (
        costs[with_backlogs(FOUR, backlogs).choose(0, RequestFacts(size, value))]
        < min(costs) + 2e-3
    )


FOUR = study(
    "fpi-rr",
    rates=(1, 1, 1.5, 2),
    workload={"load": 0.5, "size": PARETO},
    servers__1__fee=2,
    servers__3__fee_per_size=3,
)
FOUR_SIZES = SizeInterval(moments_of(FOUR.system.sizes))
FOUR_QUEUES = [
    PeriodicQueue([0, 0, 0, 1], 2 * rate / FOUR.system.mean_size, rate, FOUR_SIZES)
    for rate in FOUR.system.rates
]


@given(st.integers(1, 12), st.integers(0, 10**6))
def test_an_assignment_stays_optimal_as_its_rows_are_replaced(size, seed):
    random = np.random.default_rng(seed)
    costs, assignment = random.integers(-5, 9, (size, size)).astype(float), Assignment(size)
    for row in range(size):
        assignment.put(row, costs[row].tolist())
    for row in random.integers(size, size=5):
        assert assignment.total() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
        costs[row] = random.normal(size=size) * 9
        assignment.put(int(row), costs[row].tolist())


@hypothesis_settings(max_examples=30)
@given(st.integers(1, 12), st.integers(0, 10**6), st.sampled_from([0, 0.01, 9]))
def test_an_assignment_from_a_guess_is_optimal_and_bounds_a_change(size, seed, disorder):
    random = np.random.default_rng(seed)
    costs = np.outer(random.integers(4, size=size), np.arange(size) ** 2.0)  # a Monge matrix
    costs += disorder * random.normal(size=costs.shape)
    assignment, least = Assignment(size), costs[linear_sum_assignment(costs)].sum()
    assignment.solve_from_guess(costs.tolist())
    assert assignment.total() == pytest.approx(least)
    costs[0] = random.normal(size=size) * 9
    rise = costs[linear_sum_assignment(costs)].sum() - least
    assert assignment.least_rise(0, costs[0].tolist()) <= rise + 1e-9


def plain_fpi_rr_costs(prepared, backlogs, size, value):
    """For each server that might take the job, a whole assignment problem of its own."""
    servers, count = prepared.system.servers, len(backlogs)
    tables = {table["rate"]: table for table in prepared.policies[0].plan["tables"]}

    def row(facts, backlog):
        table = tables[facts.rate]
        points = table["reach"] * np.linspace(0, 1, len(table["remainders"][0])) ** 2
        rest = [np.interp(backlog, points, each) for each in table["remainders"]]
        waiting = table["square"] * backlog**2 + np.array(table["slopes"]) * backlog + rest
        return waiting + np.arange(count) * facts.fee / count

    before = np.array([*map(row, servers, backlogs)])
    for server, (facts, backlog) in enumerate(zip(servers, backlogs, strict=True)):
        after = before.copy()
        after[server] = row(facts, backlog + size / facts.rate)
        yield facts.fee + value * backlog + after[linear_sum_assignment(after)].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "groups", [[(6, 1, 0), (4, 2, 1)], [(40, 1, 0)], [(20, 1, 0), (10, 1, 2), (10, 3, 1)]]
)
def test_fpi_rr_chooses_as_if_it_solved_every_servers_order(groups):
    servers = [{"count": count, "rate": rate, "fee": fee} for count, rate, fee in groups]
    prepared, random = study("fpi-rr", servers=servers), np.random.default_rng(1)
    count = len(prepared.system.rates)
    for busy in np.linspace(0.3, 1, 25):
        backlogs = random.exponential(2, count) * (random.random(count) < busy)
        size, value = random.exponential(), random.choice([0.01, 1.0])
        offered = sorted(random.choice(count, count - 2, replace=False).tolist())
        picker = with_backlogs(prepared, backlogs)
        picker.restrict(tuple(offered))
        costs = [*plain_fpi_rr_costs(prepared, backlogs, size, value)]
        chosen = picker.choose(0, RequestFacts(float(size), float(value)))
        assert costs[chosen] == pytest.approx(min(costs[each] for each in offered), abs=1e-8)


@pytest.mark.slow
def test_fpi_rr_takes_no_shortcut_where_rounding_decides():
    """A short job costs almost nothing at an idle server. Journals must replay even then."""
    prepared, random = study("fpi-rr", rates={1: 30}), np.random.default_rng(1)
    for size in np.geomspace(0.01, 3, 40).tolist():
        backlogs = (random.exponential(1, 30) * (random.random(30) < 0.7)).tolist()
        picker, order, trial = with_backlogs(prepared, backlogs), Assignment(30), Assignment(30)
        chosen, scores = picker.choose(0, RequestFacts(size, 1.0)), []
        for server, row in enumerate(picker.policy.rows):
            order.put(server, row)
        for server, row in enumerate(picker.policy.rows_with_job):
            trial.copy(order)
            trial.put(server, row)
            scores.append(backlogs[server] + (trial.total() - order.total()))
        tied_up_to = min(scores) + 1e-9 * abs(min(scores))
        assert chosen == next(n for n, score in enumerate(scores) if score <= tied_up_to)


def test_fpi_rr_runs_on_a_pool_whose_orders_could_not_be_listed():
    settings = {"rates": {1: 20}, "workload__size": 1, "jobs": 60, "workload__load": 0.9}
    assert simulated("fpi-rr", **settings).mean_wait == pytest.approx(
        simulated("lwl", **settings).mean_wait
    )


@pytest.mark.parametrize("delay", [Constant(0.0), Constant(2.0), Exponential(2.0), None])
@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_with_exact_sizes_the_backlog_is_exact_however_late_the_acks(delay, discipline):
    stated = {"dist": "exponential", "mean": 2} if isinstance(delay, Exponential) else None
    prepared = study(
        "lwl",
        rates=(1, 3),
        servers__discipline=discipline,
        feedback__delay=stated or (delay.mean if delay else "inf"),
    )
    system, picker = prepared.system, prepared.picker(prepared.policies[0])
    run = Simulation(
        system, [picker], prepared.workload.stream(1), delay, Statistics(system, 0, 3000), 1
    )
    jobs, free_at = prepared.workload.stream(1), [0.0, 0.0]
    for _ in range(3000):
        run.run(1)
        job = jobs.next()
        backlogs = [max(0.0, time - job.arrival) for time in free_at]
        server = backlogs.index(min(backlogs))
        free_at[server] = job.arrival + backlogs[server] + job.size / system.rates[server]
        assert picker.ledgers[server].backlog(job.arrival) == pytest.approx(
            free_at[server] - job.arrival
        )


def test_fpi_rr_keeps_up_with_lwl_on_unequal_servers():
    settings = {"rates": (2, 1), "workload__load": 0.9, "jobs": LONG_RUN // 10}
    assert simulated("fpi-rr", **settings).mean_wait < 1.05 * simulated("lwl", **settings).mean_wait


@pytest.mark.parametrize("policy", ["myopic", "fpi-rnd", "fpi-rr"])
def test_jobs_that_are_worth_nothing_still_take_the_shorter_queue(policy):
    settings = {"workload__value": 0, "servers__fee": 3, "jobs": 2000}
    assert simulated(policy, **settings).mean_wait == simulated("lwl", **settings).mean_wait


def test_lwl_on_equal_servers_is_erlangs_delay_system():
    waiting = 3**4 / math.factorial(4) / 0.25
    erlang_c = waiting / (waiting + sum(3**n / math.factorial(n) for n in range(4)))
    assert predicted("lwl").mean_wait == pytest.approx(erlang_c)
    assert agrees(simulated("lwl"), erlang_c + 1)


def test_acks_make_up_for_much_of_the_noise_in_sizes():
    def wait(noise, delay):
        settings = {"workload__size_noise": noise, "feedback__delay": delay}
        return simulated("lwl", jobs=LONG_RUN // 5, **settings).mean_wait

    exact, corrected, blind = wait(0, 0), wait(1, 0), wait(1, "inf")
    assert exact * 1.1 < corrected < blind / 2


def test_sita_with_equal_loads_has_the_cut_and_the_wait_of_the_formula():
    settings = {"workload__size": {"dist": "uniform", "low": 0, "high": 2}, "rates": (1, 1)}
    prepared = study("sita", policy__split="equal-load", **settings)
    assert prepared.policies[0].plan["levels"] == pytest.approx([2**0.5])
    # Pollaczek-Khinchine at load 0.75: the share of jobs × 1.5 × E[size²; interval] / (2 × 0.25).
    wait = sum((b - a) / 2 * (b**3 - a**3) / 6 * 3 for a, b in [(0, 2**0.5), (2**0.5, 2)])
    assert predicted("sita", policy__split="equal-load", **settings).mean_wait == pytest.approx(
        wait
    )


@pytest.mark.parametrize("groups", [None, [0, [1, 2]]])
def test_the_optimal_cut_offs_beat_their_neighbours_and_agree_with_simulation(groups):
    settings = {"workload__size": PARETO, "rates": (1, 1, 1), "workload__load": 0.6}
    settings |= {"policy__groups": groups} if groups else {}
    best = predicted("sita", **settings)
    levels = study("sita", **settings).policies[0].plan["levels"]
    for place, factor in itertools.product(range(len(levels)), (0.98, 1.02)):
        moved = [level * (factor if n == place else 1) for n, level in enumerate(levels)]
        assert predicted("sita", policy__cutoffs=moved, **settings).mean_wait > best.mean_wait
    assert agrees(simulated("sita", **settings), best.mean_response)


def test_cut_offs_that_overload_a_server_are_reported():
    assert "server 1 gets load" in simulated("sita", rates=(1, 1), policy__cutoffs=[0.1]).reason


@pytest.mark.parametrize(
    ("policy", "settings", "complaint"),
    [
        ("fpi-rr", {"workload": {}}, "set workload.load"),
        ("fpi-rr", {"rates": {1: 129}}, "at most 128 servers"),
        ("sita", {"policy__groups": [[0], [1, 1]]}, "each server in one group"),
        ("sita", {"policy__cutoffs": [3, 2, 1]}, "rising order"),
        ("fpi-value", {"policy__gamma": -1}, "policy.gamma"),
        ("g-vita", {"policy__g": 1.5}, "policy.g"),
        ("g-vita", {"policy__g": False}, "policy.g"),
        ("vita", {"workload__value": "table1-g"}, "did you mean"),
    ],
)
def test_refusals(policy, settings, complaint):
    with pytest.raises(InputError, match=complaint):
        study(policy, **settings)
