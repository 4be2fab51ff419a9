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


def cheapest_split(system: System) -> list[float]:
    """The least mean of fee + value × wait. A fee counts as the wait that would cost as much."""
    if not system.mean_value:  # waiting is free, so any stable split will do as a base
        return list(system.rates)
    return _fill(system, 2, [fee / system.mean_value for fee in system.mean_fees])


def equal_delay_split(system: System) -> list[float]:
    """The same mean response at every server in use."""
    return _fill(system, power=1)


def _fill(system: System, power: int, floors: list[float] | None = None) -> list[float]:
    """Raise a level common to the servers until they take all the traffic.

    The level is S + R × ((1 - load)^-power - 1): the mean response for power 1, and the
    derivative of arrival rate × mean response for power 2. `floors` replace S, the level of an
    idle server. No server's flow can be less than its background, and the rest is the dispatcher's.
    """
    times, background = _times(system), system.background_rates
    floors = floors or [service for service, _ in times]
    # Levels count from the lowest floor, which may dwarf the differences that matter.
    lowest = min(floors)
    floors = [floor - lowest for floor in floors]

    def flows(level: float) -> list[float]:
        return [
            max(least, (1 - (1 + max(0.0, level - floor) / residual) ** (-1 / power)) / service)
            for (service, residual), least, floor in zip(times, background, floors, strict=True)
        ]

    low, high = 0.0, min(service for service, _ in times)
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
