"""A rough `Belief` that is several times cheaper, and knows by how much it may be wrong."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.belief import MAX_STEP, Cell

MAX_WEIGHT_RATIO: Final = 0.5  # Poisson weights that fall this fast sum to twice their first


@final
class Tails:
    """Invariant: `above[j]` is at most P(N > j), and all fall short by at most `error` together.

    It is 0 from `size` on. E[N] is the sum of these tails, and neither time nor an arrival can
    widen a shortfall, so `error` is just the sum of all that was dropped.
    """

    def __init__(self, service_rate: float, negligible: float) -> None:
        self.service_rate = service_rate
        self.negligible = negligible
        self.above: Final[list[Cell]] = []
        self.size: i64 = 0
        self.error = 0.0
        self.time = 0.0
        self._weights: Final[list[Cell]] = []

    def reset(self, jobs: i64, time: float) -> None:
        self._make_room(jobs)
        for j in range(jobs):
            self.above[j].value = 1.0
        self.size, self.error, self.time = jobs, 0.0, time

    def arrive(self, time: float) -> None:
        potential = self.service_rate * max(0.0, time - self.time)
        while potential > MAX_STEP and self.size > 0:
            self._step(MAX_STEP, False)
            potential -= MAX_STEP
        self._step(min(potential, MAX_STEP), True)
        self.time = time

    def mean_at(self, time: float) -> float:
        """E[N] by these tails, if nothing arrives until then."""
        potential = self.service_rate * max(0.0, time - self.time)
        total = 0.0
        if potential > MAX_STEP:  # in logarithms, since the first weights would underflow
            logarithm, fewer = -potential, 0.0
            for j in range(self.size):
                fewer += math.exp(logarithm)
                total += self.above[j].value * fewer
                logarithm += math.log(potential / float(j + 1))
            return total
        exactly, fewer = math.exp(-potential), 0.0
        for j in range(self.size):
            fewer += exactly
            total += self.above[j].value * fewer
            exactly *= potential / float(j + 1)
        return total

    def mean_power(self, base: float) -> float:
        """E[base ** N] by these tails."""
        total = 0.0
        for j in range(self.size - 1, -1, -1):
            total = total * base + self.above[j].value
        return 1.0 + (base - 1.0) * total

    def _step(self, potential: float, arrival: bool) -> None:
        count = self._weigh_completions(potential)
        above, weights, size = self.above, self._weights, self.size
        self._make_room(size + 1)
        below = 1.0
        for j in range(size):
            tail = 0.0
            for done in range(min(count, size - j)):
                tail += weights[done].value * above[j + done].value
            above[j].value = below if arrival else tail  # an arrival moves each up by one
            below = tail
        if arrival:
            above[size].value = below
            size += 1
        while size > 0 and above[size - 1].value < self.negligible:
            size -= 1
            self.error += above[size].value
        self.size = size

    def _weigh_completions(self, potential: float) -> i64:
        """Fill `_weights[j]` with P(j completions), and return how many matter."""
        weight = math.exp(-potential)
        count: i64 = 0
        while count < self.size:
            ratio = potential / float(count + 1)
            if weight < self.negligible and ratio <= MAX_WEIGHT_RATIO:
                self.error += 2.0 * weight * self.above[count].value * float(self.size - count)
                break
            self._weights[count].value = weight
            weight *= ratio
            count += 1
        return count

    def _make_room(self, size: i64) -> None:
        while len(self.above) < size:
            self.above.append(Cell(0.0))
            self._weights.append(Cell(0.0))
