"""From the name of an estimate to the one that suits a system and its feedback."""

import math

from lagwise_balancer.estimators.auto.combined import Combined, PoolTraffic
from lagwise_balancer.estimators.auto.learned import Learned, ReplicaCounter, Throughput
from lagwise_balancer.estimators.auto.replicas import ReplicaAware, ReplicaModel
from lagwise_balancer.estimators.auto.speeds import Speeds
from lagwise_balancer.estimators.delay import DelayMeter, DelayProfile
from lagwise_balancer.estimators.estimates import DelayAware, Estimate, LastPolled, TimeAware
from lagwise_balancer.estimators.ledger import Ledger
from lagwise_balancer.estimators.partial import LastPosition, OwnCount
from lagwise_balancer.estimators.prefill import PrefillRate
from lagwise_balancer.estimators.prompts import PromptEstimate
from lagwise_balancer.estimators.slots import SlotsBelief
from lagwise_balancer.model.system import System

# Each estimate that a user may name, with what it must know.
ESTIMATES = {
    "perfect": "every queue, with no delay",
    "naive": "acks",
    "time-aware": "acks, rates, send times",
    "delay-aware": "acks, rates, send times, the delay",
    "own-count": "which of its own jobs have ended",
    "last-position": "the positions of its own jobs",
    "polled": "polls",
    "learned": "any feedback",
    "prompts": "prompts",
    "own-prompts": "its own prompts",
}
# For language models. Only the first learns from peers, polls and usage.
PROMPT_ESTIMATES = ("prompts", "own-prompts")


def make_estimates(kind: str | None, system: System) -> list[Estimate]:
    """One for each server."""
    servers = range(len(system.rates))
    if kind == "learned":
        shared = Speeds(len(servers)), ReplicaCounter(), Throughput()
        if system.combines_feedback:
            traffic = PoolTraffic(len(servers), system.feedback.sees_all_jobs, system.has_peers)
            return [Combined(server, *shared, traffic) for server in servers]
        return [Learned(server, *shared) for server in servers]
    if kind in PROMPT_ESTIMATES:
        rate = PrefillRate()
        return [PromptEstimate(len(servers), rate, kind == "prompts") for _ in servers]
    if kind == "last-position":
        return [LastPosition(window=0) for _ in servers]
    if kind in ("time-aware", "delay-aware"):
        return _aware(system, knows_delay=kind == "delay-aware")
    # Perfect is naive, given reports that take no time.
    plain = {"own-count": OwnCount, "polled": LastPolled}.get(str(kind), Estimate)
    return [plain() for _ in servers]


def make_ledgers(system: System, sees_size: bool) -> list[Ledger]:
    mean_size = system.mean_size if sees_size else 0.0
    return [
        Ledger(
            each.rate,
            mean_size,
            system.mean_value,
            (each.discipline, each.slots) == ("fcfs", 1),
            _fixed_delay(system, number),
        )
        for number, each in enumerate(system.servers)
    ]


def mean_delay(system: System, server: int) -> float:
    delays = system.delays_of(server) or [math.inf]
    return math.fsum(delays) / len(delays)


def _fixed_delay(system: System, server: int) -> float:
    """The time after which every completion is reported, if that is always the same."""
    delays = system.delays_of(server)
    unsure = system.feedback.probes or system.measure_delay or system.ack_loss
    return delays[0] if len({*delays}) == 1 and not unsure else math.inf


def _aware(system: System, knows_delay: bool) -> list[Estimate]:
    servers, source = [*zip(system.service_rates, system.servers, strict=True)], system.feedback
    if source.reads_gauges or (knows_delay and source.acks and system.dispatchers > 1):
        replicas = ReplicaModel(float(system.dispatchers))
        return [
            ReplicaAware(
                rate,
                float(facts.slots),
                0.0 if source.reads_gauges else mean_delay(system, number),
                replicas,
                source.reads_gauges,
                system.measure_delay,
            )
            for number, (rate, facts) in enumerate(servers)
        ]
    estimates: list[Estimate] = []
    for number, (rate, facts) in enumerate(servers):
        # Silence tells nothing with probes, nor when acks never come.
        estimate: TimeAware | DelayAware = TimeAware(rate)
        if knows_delay and not source.probes:
            if system.measure_delay:
                estimate = DelayAware(rate, DelayProfile([0.0]), DelayMeter())
            elif delays := system.delays_of(number):
                estimate = DelayAware(rate, DelayProfile(delays), None)
        if facts.slots > 1:
            estimate.belief = SlotsBelief(facts.slots)
        estimates.append(estimate)
    return estimates
