"""What must hold for every estimate, under every source of feedback."""

import heapq
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.estimators.factory import ESTIMATES
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.report import Report, answered, polled
from lagwise_balancer.model.rng import Rng
from tests.support.studies import study

SERVERS = range(3)
# Every named estimate, the policies that bring their own, and those that keep ledgers.
POLICIES = {
    **{kind: {"policy": "jsq", "policy__estimate": kind} for kind in ESTIMATES},
    **{name: {"policy": name} for name in ("peak-ewma", "ew-lxp", "lava", "lwl", "prequal")},
}
PEERS = {"dispatcher__count": 3, "dispatcher__peer_delay": 0.1}
SOURCES = {
    "acks": {"feedback__delay": 0.5},
    "measured acks": {"feedback__delay": 0.5, "feedback__measure": True},
    "acks and replicas": {"feedback__delay": 0.5, "dispatcher__count": 3},
    "responses": {"feedback__source": "response"},
    "polls": {"feedback__source": "poll", "dispatcher__count": 3},
    "acks alone": {"feedback__delay": 0.5, "dispatcher__count": 3, "dispatcher__mode": "redirect"},
    "peers": {"feedback__source": "response", **PEERS},
    "acks and peers": {"feedback__delay": 0.5, **PEERS},
    "polls and peers": {"feedback__source": "poll", **PEERS},
}
every_case = pytest.mark.parametrize(
    ("policy", "source"),
    [
        (policy, source)
        for policy in POLICIES
        for source in SOURCES
        if not (policy.endswith("prompts") and source == "acks alone")  # which is refused
    ],
)


def prepare(policy, source):
    return study(rates=(1, 1, 1), **POLICIES[policy], **SOURCES[source])


def history(system, seed, jobs=150):
    """(time, event) in order. Server 0 is slow, and holds other replicas' jobs too."""
    random, now, free_at, sent, ends = Random(seed), 0.0, [0.0] * 3, [0] * 3, []
    in_flight, delay = [0] * 3, 0.5 * system.feedback.acks
    for _ in range(jobs):
        now += random.expovariate(1.5)
        while ends and ends[0][0] + delay <= now:
            end, server, ticket, position, sojourn = heapq.heappop(ends)
            in_flight[server] -= 1
            if system.feedback.acks:
                report = Report(server, ticket, in_flight[server], sent[server], delay)
                report.job, report.position, report.sojourn = ticket, position, sojourn
                report.job *= random.random() < 0.7  # or else it was another replica's
            else:
                report = answered(
                    server, in_flight[server], sent[server], ticket, position, sojourn
                )
            yield end + delay, report
            if system.feedback.acks and system.relays_responses:
                counts = in_flight[server], sent[server], ticket, position
                yield end + delay, ("on_response", answered(server, *counts, sojourn))
        server = random.choice(SERVERS)
        if system.feedback.polls and random.random() < 0.5:
            external = random.randint(8, 12) if server == 0 else random.randint(0, 1)
            yield now, polled(server, in_flight[server] + external, in_flight[server], sent[server])
        if system.has_peers:
            yield now, ("on_peers", server, random.randint(0, 3), 0.1)
        sent[server] += 1
        in_flight[server] += 1
        service = random.expovariate(1) * (1.6 if server == 0 else 0.3)
        free_at[server] = max(free_at[server], now) + service
        entry = free_at[server], server, sent[server], in_flight[server], free_at[server] - now
        heapq.heappush(ends, entry)
        yield now, server


def feed(picker, now, event):
    if isinstance(event, Report):
        picker.on_report(event, now)
    elif isinstance(event, tuple):
        getattr(picker, event[0])(*event[1:], now)
    else:
        picker.decision.job_size = 1.0 if picker.sees_size else -1.0
        picker.send(event, now)


def read(picker, now):
    """All that a scrape or a policy can read, and what the policy has learned besides."""
    found = []
    for estimate in picker.estimates:
        found += estimate.queue_length(now), estimate.hedged_queue_length(now, Rng(0, ""))
        found += estimate.slowness(), getattr(estimate, "cost", 0)
        found.append(max(0, getattr(estimate, "service_time", 0)))  # 0 for NaN
    for ledger in picker.ledgers:
        found += ledger.backlog(now), ledger.value_sum(2.0), ledger.count_up_to(1.0, 2.0)
    return found


@every_case
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), every=st.integers(1, 5))
def test_reading_changes_nothing(policy, source, seed, every):
    prepared = prepare(policy, source)
    unread, scraped = (prepared.picker(prepared.policies[0]) for _ in range(2))
    for step, (now, event) in enumerate(history(prepared.system, seed)):
        if step % every == 0:
            read(scraped, now)
        for picker in (unread, scraped):
            feed(picker, now, event)
    assert read(scraped, now + 0.3) == read(unread, now + 0.3)
    request = RequestFacts(1.0, 1.0)
    assert scraped.choose(now + 1, request) == unread.choose(now + 1, request)


@every_case
def test_a_change_of_pool_keeps_what_was_learned(policy, source):
    prepared = prepare(policy, source)
    kept, old, new = (prepared.picker(prepared.policies[0]) for _ in range(3))
    events = [*history(prepared.system, 1)]
    # Just after a job was sent, so that there is something to keep.
    cut = 1 + max(n for n, (_, event) in enumerate(events[:-20]) if isinstance(event, int))
    for now, event in events[:cut]:
        feed(kept, now, event)
        feed(old, now, event)
    assert policy == "polled" or read(new, now) != pytest.approx(read(kept, now))
    new.inherit(old, [*SERVERS], now)
    assert read(new, now) == pytest.approx(read(kept, now))
    for now, event in events[cut:]:
        feed(kept, now, event)
        feed(new, now, event)
    assert read(new, now) == pytest.approx(read(kept, now))


def test_polls_are_forgotten_when_the_source_no_longer_polls():
    polling, responses = prepare("naive", "polls"), prepare("naive", "responses")
    old, new = polling.picker(polling.policies[0]), responses.picker(responses.policies[0])
    old.on_report(polled(0, 9, 0, 0), 1.0)
    new.inherit(old, [*SERVERS], 2.0)
    assert [each.estimates[0].queue_length(2.0) for each in (old, new)] == [9, 0]
