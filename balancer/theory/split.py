"""The random split: every server is an M/G/1 queue of its own.

Its mean response is S + R × load / (1 - load), with S the mean service time. Under FCFS, R is the
mean residual service time (Pollaczek-Khinchine). Under PS and preemptive LCFS, R is S.
"""

from collections.abc import Sequence

from balancer.model.system import System
from balancer.theory.answer import Answer, exact


def random_split(system: System, shares: Sequence[float]) -> Answer:
    """`shares` are of the dispatcher's jobs, and the answer is for all."""
    shares, mean_response = system.all_shares(shares), 0.0
    for share, (service, residual) in zip(shares, _times(system), strict=True):
        load = share * system.arrival_rate * service
        mean_response += share * (service + residual * load / (1 - load))
    return exact(system, "M/G/1 at each server", mean_response, shares)


def optimal_split(system: System) -> list[float]:
    """The least mean response: one more job costs the same at every server in use."""
    return _fill(system, power=2)


def equal_delay_split(system: System) -> list[float]:
    """The same mean response at every server in use."""
    return _fill(system, power=1)


def _fill(system: System, power: int) -> list[float]:
    """Raise a level common to the servers until they take all the traffic.

    The level is S + R × ((1 - load)^-power - 1): the mean response for power 1, and the
    derivative of arrival rate × mean response for power 2. No server's flow can be less than its
    background, and the rest is the dispatcher's.
    """
    times, background = _times(system), system.background_rates

    def flows(level: float) -> list[float]:
        return [
            max(least, (1 - (1 + max(0.0, level - service) / residual) ** (-1 / power)) / service)
            for (service, residual), least in zip(times, background, strict=True)
        ]

    low = high = min(service for service, _ in times)
    while sum(flows(high)) < system.arrival_rate and high < 1e200:
        high *= 2
    while low < (middle := (low + high) / 2) < high:
        if sum(flows(middle)) < system.arrival_rate:
            low = middle
        else:
            high = middle
    found = [flow - least for flow, least in zip(flows(high), background, strict=True)]
    total = sum(found)
    return [flow / total for flow in found]


def _times(system: System) -> list[tuple[float, float]]:
    """S and R of each server."""
    residual_size = system.size_second_moment / (2 * system.mean_size)
    return [
        (
            system.mean_size / rate,
            (residual_size if discipline == "fcfs" else system.mean_size) / rate,
        )
        for rate, discipline in zip(system.rates, system.disciplines, strict=True)
    ]
