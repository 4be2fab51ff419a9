"""Several dispatchers, polls and slots. The table's means come from an independent prototype."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from lagwise.experiments.simulation import start
from lagwise_balancer.estimators.slots import SlotsBelief
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.report import answered, polled
from lagwise_balancer.simulator.statistics import Statistics
from tests.support.studies import LONG_RUN, agrees, predicted, simulated, study

EQUAL, MIXED = (1,) * 8, (4, 4, 1, 1, 1, 1, 1, 1)
ACKS, RESPONSES = {"delay": 0.1}, {"source": "response"}
ACKS_ALONE = {"dispatcher__mode": "redirect"}  # no response passes the dispatcher
POLLS = {"source": "poll", "interval": 5, "delay": 0.1}


def row(policy, rates, dispatchers, feedback, load=0.85, jobs=LONG_RUN // 4, **settings):
    settings |= {"dispatcher__count": dispatchers, "workload__load": load, "feedback": feedback}
    return simulated(policy, rates=rates, jobs=jobs, **settings)


def mean(*args, **settings):
    return row(*args, **settings).mean_response


@pytest.mark.parametrize(
    ("policy", "rates", "dispatchers", "feedback", "expected"),
    [
        ("own-count", EQUAL, 1, ACKS, 1.76),
        ("own-count", EQUAL, 4, ACKS, 2.43),
        ("own-count", MIXED, 4, ACKS, 2.13),
        ("jsq-polled", EQUAL, 1, POLLS, 9.75),
        ("jsq", EQUAL, 4, ACKS, 1.67),
        ("sed", MIXED, 4, ACKS, 1.08),
    ],
)
def test_the_rivals(policy, rates, dispatchers, feedback, expected):
    assert agrees(
        row(policy, rates, dispatchers, feedback, jobs=LONG_RUN // 2), expected, known_to=0.02
    )


@pytest.mark.parametrize(("rates", "target"), [(EQUAL, 0.80), (MIXED, 0.65)])
def test_auto_beats_least_connections_and_the_polled_queue(rates, target):
    assert mean("auto", rates, 4, ACKS) <= target * mean("own-count", rates, 4, ACKS)
    assert mean("auto", rates, 4, POLLS) <= 0.6 * mean("jsq-polled", rates, 4, POLLS)


@pytest.mark.parametrize("policy", ["auto", "jsq-ed"])
def test_many_dispatchers_do_not_herd_on_stale_reports(policy):
    case = (EQUAL, 16, {"delay": 2}, 0.7, LONG_RUN // 20)
    assert mean(policy, *case) < mean("own-count", *case) < mean("jsq-0", *case)


def test_the_delay_aware_estimate_allows_for_unseen_jobs():
    naive, aware = (row(policy, EQUAL, 4, ACKS).estimate_bias for policy in ("jsq-0", "jsq-ed"))
    assert naive < -0.3
    assert abs(aware) < 0.1


def running(rates, dispatchers=1, feedback=RESPONSES, **settings):
    prepared = study(
        "auto", rates=rates, feedback=feedback, dispatcher__count=dispatchers, **settings
    )
    return start(prepared, prepared.policies[0], Statistics(prepared.system, 10**9, 1))


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_auto_learns_what_it_is_not_told_from_acks_alone(discipline):
    run = running((3, 1, 1), 4, {"delay": 0.3}, servers__discipline=discipline, **ACKS_ALONE)
    run.run(8000)
    fast, *slow = run.pickers[2].estimates
    assert fast.delay == pytest.approx(0.3)
    assert fast.replicas.count == pytest.approx(4, rel=0.25)
    for each in slow:
        assert each.speed.slowness / fast.speed.slowness == pytest.approx(3, rel=0.3)


def test_auto_is_told_nothing():
    one, other = running((1, 1)).pickers[0], running((5, 1), 4, {"delay": 9}).pickers[0]
    for step in range(200):
        server = one.choose(step, RequestFacts(1, 1))
        assert server == other.choose(step, RequestFacts(1, 1))
        for picker in (one, other):
            ticket = picker.send(server, step)
            picker.on_report(answered(server, 0, ticket, ticket, 1, 0.1 + 0.4 * server), step + 0.5)


@pytest.mark.parametrize("load", [0.1, 0.5])
def test_auto_follows_a_server_that_slows_down_and_recovers(load):
    run = running((1, 1, 1, 1), workload__load=load)

    def share_after(rate, settling):
        run.servers[0].station.rate = rate
        run.run(settling)
        before = run.pickers[0].estimates[0].tickets
        run.run(2000)
        return (run.pickers[0].estimates[0].tickets - before) / 2000

    assert share_after(1.0, 1000) == pytest.approx(0.25, abs=0.06)
    assert share_after(0.2, 300) < 0.04  # least connections gives it 0.07 or more
    assert share_after(1.0, 1500) == pytest.approx(0.25, abs=0.06)


def test_a_poll_is_combined_with_our_own_sends_and_responses_since():
    def lengths(policy):
        prepared = study(policy, rates=(1,), feedback=POLLS)
        picker = prepared.picker(prepared.policies[0])
        for _ in range(2):
            picker.send(0, 0)
        picker.on_report(polled(0, 7, 2, 2), 0)
        for _ in range(3):
            picker.send(0, 0)
        picker.on_report(answered(0, 4, 5, 1, 1, 1.0), 0)
        return picker.estimates[0].queue_length(0)

    assert [*map(lengths, ["jsq-polled", "jsq-0", "jsq-ed", "own-count"])] == [7, 9, 9, 4]


@pytest.mark.parametrize("policy", ["auto", "jsq-ed"])
@pytest.mark.parametrize("finished", [0, 40])
def test_a_lasting_imbalance_in_the_polls_counts_from_the_start(policy, finished):
    prepared = study(policy, rates=(20, 20), feedback=POLLS)
    picker = prepared.picker(prepared.policies[0])
    for job in range(finished):
        ticket = picker.send(job % 2, job)
        picker.on_report(answered(job % 2, 0, ticket, ticket, 1, 0.05), job + 0.05)

    def lengths_after(poll_stats, times):
        for now in times:
            for server, jobs in enumerate(poll_stats):
                picker.on_report(polled(server, jobs, 0, finished // 2), now)
        return [each.queue_length(now + 4) for each in picker.estimates]

    assert lengths_after((50, 0), [50]) == pytest.approx([50, 0], abs=9)
    assert lengths_after((0, 30), range(55, 500, 5)) == pytest.approx([0, 30], abs=1.5)


def test_a_steady_gauge_counts_however_quickly_our_own_jobs_end():
    prepared = study("auto", rates=(20, 20), feedback=POLLS)
    picker = prepared.picker(prepared.policies[0])
    for now in range(100):
        for server, jobs in enumerate((30, 0)):
            picker.on_report(polled(server, jobs, 0, now), now)
            ticket = picker.send(server, now)
            picker.on_report(answered(server, 0, ticket, ticket, 1, 0.05), now + 0.05)
    assert [each.queue_length(104) for each in picker.estimates] == pytest.approx([30, 0], abs=1.5)


def test_polls_do_not_drive_two_dispatchers_onto_servers_of_their_own():
    with_polls, without = (mean("auto", MIXED, 2, each, 0.9) for each in (POLLS, RESPONSES))
    assert with_polls < 1.05 * without


@pytest.mark.parametrize(
    ("rates", "settings"),
    [
        (MIXED, {"servers__discipline": "ps"}),
        (EQUAL, {"workload__size": {"dist": "lognormal", "sigma": 1.5}}),
    ],
)
def test_very_late_acks_do_not_mislead_auto_about_speeds(rates, settings):
    case, settings = (rates, 1, {"delay": 10}, 0.9, LONG_RUN // 4), settings | ACKS_ALONE
    assert mean("auto", *case, **settings) < 1.1 * mean("own-count", *case, **settings)


def test_slow_servers_that_alone_have_long_queues_are_still_found_slow():
    settings = {"servers__discipline": "ps", "workload__load": 0.7, **ACKS_ALONE}
    run = running(MIXED, 16, {"delay": 10}, **settings)
    run.run(8000)
    slowness = [each.speed.slowness for each in run.pickers[0].estimates]
    assert np.mean(slowness[2:]) / np.mean(slowness[:2]) == pytest.approx(4, rel=0.3)


def test_peak_ewma_jumps_to_a_peak_and_decays_from_it():
    prepared = study("peak-ewma", rates=(1, 1), feedback=RESPONSES, policy__decay=10)
    picker = prepared.picker(prepared.policies[0])

    def respond(server, seconds, now):
        ticket = picker.send(server, now - seconds)
        picker.on_report(answered(server, 0, ticket, ticket, 1, seconds), now)

    respond(0, 1.0, 5)
    respond(0, 4.0, 10)
    respond(0, 2.0, 20)
    assert picker.estimates[0].cost == pytest.approx(4 / math.e + 2 * (1 - 1 / math.e))
    respond(1, 1.0, 20)
    choices = []
    for _ in range(4):  # its cost of 2.74 against 1, 2 and 3, and then 5.47 against 3
        choices.append(picker.choose(20, RequestFacts(1, 1)))
        picker.send(choices[-1], 20)
    assert choices == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("discipline", "size"), [("fcfs", "exponential"), ("lcfs", "exponential"), ("ps", 1)]
)
def test_slots_give_erlangs_delay_system(discipline, size):
    waiting = 2.1**3 / math.factorial(3) / 0.3
    erlang_c = waiting / (waiting + sum(2.1**n / math.factorial(n) for n in range(3)))
    settings = {"rates": (2, 2), "servers__slots": 3, "servers__discipline": discipline}
    settings |= {"workload": {"load": 0.7, "size": size}}
    answer, run = predicted("rnd", **settings), simulated("rnd", jobs=LONG_RUN // 2, **settings)
    assert answer.mean_wait == pytest.approx(erlang_c / (6 - 4.2))
    assert agrees(run, answer.mean_response)
    assert run.utilisation == pytest.approx(answer.utilisation, abs=0.03)


def test_the_belief_for_slots_is_that_of_the_death_chain():
    belief, rates = SlotsBelief(3), np.minimum(np.arange(8), 3) / 3
    belief.reset(7)
    belief.elapse(4.5, 1.0)
    exact = expm(4.5 * (np.diag(rates[1:], -1) - np.diag(rates)))[7]
    assert belief.probabilities() == pytest.approx(exact[::-1], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [1, {"dist": "uniform", "low": 0, "high": 2}])
def test_the_delay_aware_estimate_stays_unbiased_with_slots(delay):
    run = row("jsq-ed", (1, 1), 1, {"delay": delay}, 0.8, LONG_RUN // 40, servers__slots=4)
    assert abs(run.estimate_bias) < 2 * (run.estimate_bias_ci95 or 0.15) + 0.03


def test_sed_knows_that_a_free_slot_means_no_wait():
    servers = [{"rate": 1, "slots": 8}, {"rate": 2}]
    idle = simulated("sed", servers=servers, workload__load=0.001, jobs=1000)
    assert idle.mean_response == pytest.approx(0.5, rel=0.15)
