"""The fluid models of w-JSQ and w-LXP on two servers.

Ellens, Kovács, Núñez-Queija and van den Berg, "Routing policies for a partially observable
two-server queueing system", section 4.2. Their equations for the switching plane hold only if the
background splits in proportion to the rates. Here the controlled flow splits so that the path
stays on the plane, and the path leaves it if no split can do that.
"""

import math
from dataclasses import dataclass

from balancer.model.system import System

RESOLUTION = 1e-6  # of the whole path. w-LXP's jumps crowd together without end as the queues meet


@dataclass(frozen=True)
class Corner:
    """The path is straight between corners. A jump is two corners at one time."""

    time: float
    queues: tuple[float, ...]
    positions: tuple[float, ...]  # of the last controlled job


def fluid_path(system: System, by_position: bool, until: float) -> list[Corner]:
    """From the initial jobs, none of which is controlled. `by_position` chooses w-LXP."""
    rates, background = system.service_rates, system.background_rates
    controlled = system.arrival_rate - sum(background)
    # Queues and positions are kept as seconds of work, so both policies compare plain numbers.
    queues = [jobs / rate for jobs, rate in zip(system.initial_jobs, rates, strict=True)]
    positions, time, tiny = [0.0, 0.0], 0.0, RESOLUTION * until
    path: list[Corner] = []

    def mark() -> None:
        jobs = [tuple(each[n] * rates[n] for n in (0, 1)) for each in (queues, positions)]
        if not path or path[-1] != Corner(time, *jobs):
            path.append(Corner(time, *jobs))

    while True:
        mark()
        if time >= until:
            return path
        if abs(queues[0] - queues[1]) <= tiny:
            first = min(max(system.load * rates[0] - background[0], 0.0), controlled)
        else:
            first = controlled if queues[0] < queues[1] else 0.0
        flows = first, controlled - first
        for n in (0, 1):
            if flows[n] or (by_position and controlled and positions[n] <= queues[1 - n] + tiny):
                positions[n] = queues[n]
        mark()

        drift = [(flows[n] + background[n]) / rates[n] - 1 for n in (0, 1)]
        growth = [drift[n] if queues[n] > 0 else max(drift[n], 0.0) for n in (0, 1)]
        advance = [growth[n] if flows[n] else -float(positions[n] > 0) for n in (0, 1)]
        closing = [*zip(queues + positions, growth + advance, strict=True)]
        if abs(queues[0] - queues[1]) > tiny:
            closing.append((queues[0] - queues[1], growth[0] - growth[1]))
        if not all(flows) and by_position:
            closing.append((positions[0] - positions[1], advance[0] - advance[1]))
        step = min((-gap / slope for gap, slope in closing if gap * slope < 0), default=math.inf)
        if not all(flows) and abs(queues[0] - queues[1]) <= tiny and growth[0] != growth[1]:
            step = min(step, 2 * tiny / abs(growth[0] - growth[1]))  # just off the plane
        step = min(max(step, tiny * RESOLUTION), until - time)
        time = until if step == until - time else time + step
        queues = [max(0.0, queues[n] + step * growth[n]) for n in (0, 1)]
        positions = [max(0.0, positions[n] + step * advance[n]) for n in (0, 1)]
