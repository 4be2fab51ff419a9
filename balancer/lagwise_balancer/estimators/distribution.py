"""Algorithm 1 as a function for users."""

import math
import operator
from collections.abc import Iterable

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.estimators.belief import Belief


def state_distribution(
    initial_jobs: int, arrivals: Iterable[float], at: float, service_rate: float
) -> list[float]:
    """P(N = 0), P(N = 1), ... for the number of jobs at an exponential server at time `at`.

    The server held `initial_jobs` at time 0 and was sent one more at each time in `arrivals`.
    Arrivals after `at` are left out. This is Algorithm 1 of Hyytiä and Righter, "Dynamic Routing
    Problems with Delayed Information".
    """
    jobs = operator.index(initial_jobs)
    times = sorted(float(time) for time in arrivals)
    if jobs < 0:
        raise InputError(f"initial_jobs must be 0 or more, not {jobs}")
    if not 0 < service_rate < math.inf:
        raise InputError(f"service_rate must be positive and finite, not {service_rate}")
    for time in (*times, at):
        if not 0 <= time < math.inf:
            raise InputError(f"times count from the known state and must be 0 or more, not {time}")

    belief = Belief()
    belief.reset(jobs)
    previous = 0.0
    for time in times:
        if time <= at:
            belief.elapse(service_rate * (time - previous), 1.0)
            belief.arrive()
            jobs += 1
            previous = time
    belief.elapse(float(service_rate * (at - previous)), 1.0)

    probabilities = [0.0] * (jobs + 1)
    for k, probability in enumerate(belief.probabilities()):
        probabilities[belief.top - k] = probability
    return probabilities
