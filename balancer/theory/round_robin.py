"""Round-robin with exponential sizes: every k-th job makes an Erlang-k/M/1 queue."""

import math
from collections.abc import Sequence
from itertools import pairwise

from scipy.optimize import brentq

from balancer.model.system import System
from balancer.theory.answer import Answer, exact


def round_robin(system: System, sequence: Sequence[int]) -> Answer | None:
    """None unless sizes are exponential and each server's turns are evenly spaced."""
    if not system.exponential_sizes:
        return None
    turns: dict[int, list[int]] = {}
    for place, server in enumerate(sequence):
        turns.setdefault(server, []).append(place)

    service_rates = system.service_rates
    shares = [0.0] * len(service_rates)
    mean_response = 0.0
    for server, places in turns.items():
        gaps = {late - early for early, late in pairwise([*places, places[0] + len(sequence)])}
        if len(gaps) > 1:
            return None
        stride = gaps.pop()
        shares[server] = 1 / stride
        mean_response += _response(stride, system.arrival_rate, service_rates[server]) / stride
    return exact(system, "Erlang/M/1 at each server", mean_response, shares)


def _response(stride: int, arrival_rate: float, service_rate: float) -> float:
    """1 / (service_rate × x), where x is the chance that a job finds the server idle.

    x is the positive root of 1 - x = (1 + service_rate × x / arrival_rate)^-stride. Dividing by
    x removes the root at 0.
    """

    def excess(idle: float) -> float:
        return -math.expm1(-stride * math.log1p(service_rate * idle / arrival_rate)) / idle - 1

    return 1 / (service_rate * float(brentq(excess, 1e-18, 1.0, xtol=1e-18)))
