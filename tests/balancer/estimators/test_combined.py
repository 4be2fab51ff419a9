"""Responses, acks, polls and peers in one estimate. The expected counts are worked out by hand."""

import math

import pytest

from lagwise_balancer.estimators.factory import ESTIMATES
from lagwise_balancer.model.report import UNKNOWN_AGE, Report, answered, polled
from lagwise_balancer.model.rng import Rng
from tests.support.studies import study

PEERS = {"dispatcher__count": 2, "dispatcher__peer_delay": 0}


def picker_for(policy="auto", sent=0, rates=(1,), **settings):
    prepared = study(policy, rates=rates, **settings)
    picker = prepared.picker(prepared.policies[0])
    for _ in range(sent):
        picker.send(0, 0.0)
    return picker


def ack(sequence, jobs, own_jobs, admitted, age):
    report = Report(0, sequence, jobs, admitted, age)
    report.own_jobs = own_jobs
    return report


def jobs(picker, now):
    return picker.estimates[0].queue_length(now)


@pytest.mark.parametrize("ack_first", [False, True])
def test_a_job_ends_once_whichever_of_its_ack_and_its_response_comes_first(ack_first):
    picker = picker_for(sent=3)
    events = [
        lambda now: picker.on_response(answered(0, 2, 3, 1, 1, 1.0), now),
        lambda now: picker.on_report(ack(1, 2, 2, 3, now - 1.0), now),
    ]
    for now, event in zip((1.1, 1.2), events[::-1] if ack_first else events, strict=True):
        event(now)
        assert jobs(picker, now) == 2


def test_a_request_that_its_client_gave_up_counts_until_the_server_has_ended_it():
    picker = picker_for(sent=2)
    picker.on_response(answered(0, 1, 2, 1, 0, 0.0), 1.0)
    assert jobs(picker, 1.0) == 2
    picker.on_response(answered(0, 0, 2, 2, 2, 1.5), 1.5)
    assert jobs(picker, 1.5) == 1
    picker.on_report(ack(1, 0, 0, 2, 0.1), 3.0)
    assert jobs(picker, 3.0) == 0


def test_an_ack_adds_only_the_jobs_that_peers_did_not_have_at_its_time():
    picker = picker_for(sent=1, **PEERS)
    picker.on_peers(0, 4, 0.01, 1.0)
    picker.on_peers(0, 2, 0.01, 2.5)
    picker.on_report(ack(1, 1 + 4 + 3, 1, 1, 1.0), 3.0)  # as of 2.0, with 3 of nobody's
    assert jobs(picker, 3.0) == 1 + 2 + 3


def test_an_ack_that_is_fresher_than_the_peers_replaces_their_counts():
    picker = picker_for(sent=1, **PEERS)
    picker.on_peers(0, 4, 2.0, 3.0)
    assert jobs(picker, 3.0) == 5  # nothing better is known yet
    picker.on_report(ack(1, 3, 1, 1, 0.01), 3.0)
    assert jobs(picker, 3.0) == 3


def test_a_poll_adds_only_the_jobs_that_peers_do_not_explain():
    picker = picker_for(sent=1, feedback={"source": "poll"}, **PEERS)
    for now in range(1, 200):
        picker.on_peers(0, 4, 0.01, now - 0.5)
        picker.on_report(polled(0, 1 + 4 + 3, 1, 1), now)
    assert jobs(picker, now) == pytest.approx(8, abs=0.1)


def busy_beside_a_peer(counts, age):
    """It has sent 200 jobs, one at a time, each of which took a second."""
    picker = picker_for(rates=(1, 1), feedback={"source": "response"}, **PEERS)
    for server, count in enumerate(counts):
        picker.on_peers(server, count, age, 0.0)
    for now in range(200):
        ticket = picker.send(now % 2, now)
        picker.on_report(answered(now % 2, 0, ticket, ticket, 1, 1.0), now + 1.0)
    return picker


def test_a_replica_with_little_traffic_still_believes_a_prompt_peer():
    busy, quiet = (each.queue_length(200) for each in busy_beside_a_peer((6, 2), 0.01).estimates)
    assert busy - quiet == pytest.approx(4, rel=0.15)


def test_a_lost_peer_leaves_nothing_behind():
    picker = busy_beside_a_peer((100, 100), 0.5)
    for server in range(2):
        picker.on_peers(server, 0, UNKNOWN_AGE, 200.0)
    assert [each.hedged_queue_length(200.0, Rng(1, "")) for each in picker.estimates] == [0, 0]


@pytest.mark.parametrize("dated", [0.995, 1.005])
def test_a_peers_jobs_count_once_when_their_ack_overtakes_its_report(dated):
    picker = picker_for(**PEERS)
    picker.on_peers(0, 0, 0.01, 0.5)
    picker.on_report(ack(1, 0, 0, 0, 0.5), 0.6)
    picker.on_report(ack(2, 3, 0, 0, 0.001), 1.001)
    picker.on_peers(0, 3, 0.01, dated + 0.01)
    assert jobs(picker, 1.1) == 3


def test_a_replica_that_has_sent_nothing_learns_the_speeds_from_acks():
    picker = picker_for(rates=(1, 1))
    for sequence in range(1, 200):
        report = Report(sequence % 2, sequence, 0, 0, 0.01)
        report.position, report.sojourn = 1, (0.1, 0.4)[sequence % 2]
        picker.on_report(report, sequence)
    fast, slow = (each.slowness() for each in picker.estimates)
    assert slow / fast == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("estimate", sorted({*ESTIMATES} - {"learned", "prompts"}))
def test_no_other_estimate_hears_peers_or_responses_beside_acks(estimate):
    picker = picker_for("jsq", policy__estimate=estimate, **PEERS)
    assert (picker.combines, picker.hears_peers) == (False, False)


def test_a_peers_speed_is_taken_only_by_a_replica_that_knows_less():
    picker = picker_for(rates=(1, 1), feedback={"source": "response"}, **PEERS)
    assert picker.on_peer_speed(0, 0.7, 200)
    assert picker.on_peer_speed(1, -0.7, 200)
    slow, fast = (each.slowness() for each in picker.estimates)
    assert slow / fast == pytest.approx(math.exp(1.4), rel=0.2)  # less what is shrunk away
    assert not picker.on_peer_speed(0, -0.7, 10**6)
