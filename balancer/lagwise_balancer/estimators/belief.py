"""The distribution of the number of jobs at an exponential server that cannot be seen.

Algorithm 1 of Hyytiä and Righter, "Dynamic Routing Problems with Delayed Information". Time is
given as `potential`: service rate × duration, the mean number of completions of a server that
never idles. The number of jobs has no cap; only tails of negligible mass are dropped.
"""

import math
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

NEGLIGIBLE: Final = 1e-18
MAX_STEP: Final = 200.0  # exp(-potential) underflows past 745, so long times go in steps


@final
@mypyc_attr(acyclic=True)
class Cell:
    """A number that, unlike a float in a list, needs no new object to change."""

    def __init__(self, value: float) -> None:
        self.value = value


class Belief:
    """Invariant: `mass[k]` is P(N = top - k) for k < size, and these sum to 1.

    Counting down from the top makes an arrival O(1). The lists are scratch space that only grows.
    """

    def __init__(self) -> None:
        self.top: i64 = 0
        self.size: i64 = 1
        self.mass = [Cell(1.0)]
        self._weights = [Cell(1.0)]

    def reset(self, jobs: i64) -> None:
        self.top = jobs
        self.size = 1
        self.mass[0].value = 1.0

    def probabilities(self) -> list[float]:
        """From that of `top` jobs downwards."""
        return [each.value for each in self.mass[: self.size]]

    def assign(self, top: i64, probabilities: list[float]) -> None:
        self.top, self.size = top, len(probabilities)
        self.mass = [Cell(each) for each in probabilities]

    def arrive(self) -> None:
        self.top += 1

    def elapse(self, potential: float, unreported: float) -> None:
        """Let time pass, given that no completion in it has been reported.

        `unreported` is the probability that such a completion's report is still on its way. At 1,
        silence says nothing, and this is the paper's UPDATE.
        """
        while potential > 0.0 and self.top > 0:
            step = min(potential, MAX_STEP)
            self._step(step, unreported)
            potential -= step

    def mean(self) -> float:
        total = 0.0
        for k in range(self.size):
            total += self.mass[k].value * float(self.top - k)
        return total

    def mean_after(self, potential: float) -> float:
        """What `mean` would give after `elapse(potential, 1)`, leaving the belief as it is."""
        if potential > MAX_STEP:
            later = Belief()
            later.assign(self.top, self.probabilities())
            later.elapse(potential, 1.0)
            return later.mean()
        # With D potential completions, E[(n - D)+] is the sum of P(D < m) over m = 1..n.
        exactly = math.exp(-potential)
        fewer = 0.0
        left = 0.0
        total = 0.0
        jobs: i64 = 1
        while jobs <= self.top and (exactly > NEGLIGIBLE or float(jobs) <= potential):
            fewer += exactly
            left += fewer
            if self.top - jobs < self.size:
                total += self.mass[self.top - jobs].value * left
            exactly *= potential / float(jobs)
            jobs += 1
        # Longer queues cannot empty in this time.
        for k in range(min(self.size, self.top - jobs + 1)):
            total += self.mass[k].value * (float(self.top - k) - potential)
        return total

    def _step(self, potential: float, unreported: float) -> None:
        count = self._weigh_completions(potential, unreported)
        mass, weights, size = self.mass, self._weights, self.size
        busy_states = min(self.top, size + count - 1)
        while len(mass) <= busy_states:
            mass.append(Cell(0.0))
        empty = 0.0 if unreported == 1.0 else self._emptied_unreported(potential, unreported)

        busy = 0.0
        k = busy_states - 1
        while k >= 0:  # downwards, so that each entry is read before it is overwritten
            total = 0.0
            for before in range(max(i64(0), k - count + 1), min(k + 1, size)):
                total += mass[before].value * weights[k - before].value
            mass[k].value = total
            busy += total
            k -= 1
        self.size = busy_states
        if busy_states == self.top:
            mass[busy_states].value = max(0.0, 1.0 - busy) if unreported == 1.0 else empty
            self.size += 1
        if unreported != 1.0:
            total = busy + (empty if self.size > self.top else 0.0)
            for k in range(self.size):
                mass[k].value /= total
        self._trim()

    def _weigh_completions(self, potential: float, unreported: float) -> i64:
        """Fill `_weights[j]` with P(j completions, all unreported), and return how many matter."""
        weights = self._weights
        weight = math.exp(-potential)
        peak = weight
        count: i64 = 0
        while count < self.top and weight >= peak * NEGLIGIBLE:
            if count == len(weights):
                weights.append(Cell(weight))
            else:
                weights[count].value = weight
            count += 1
            weight *= potential * unreported / float(count)
            peak = max(peak, weight)
        return count

    def _emptied_unreported(self, potential: float, unreported: float) -> float:
        """P(the server is empty after the step, and none of its completions was reported)."""
        exactly = math.exp(-potential)
        at_least = 1.0
        silence = 1.0
        total = 0.0
        jobs: i64 = 0
        while jobs <= self.top and at_least > 1e-15:
            if self.top - jobs < self.size:
                total += self.mass[self.top - jobs].value * at_least * silence
            jobs += 1
            at_least -= exactly
            exactly *= potential / float(jobs)
            silence *= unreported
            if exactly == 0.0:
                break
        return total

    def _trim(self) -> None:
        mass = self.mass
        while mass[self.size - 1].value < NEGLIGIBLE:
            self.size -= 1
        skipped: i64 = 0
        while mass[skipped].value < NEGLIGIBLE:
            skipped += 1
        if skipped:
            self.top -= skipped
            self.size -= skipped
            for k in range(self.size):
                mass[k].value = mass[k + skipped].value
