"""The belief for an exponential server that serves several jobs at once."""

import math

from mypy_extensions import i64

from lagwise_balancer.estimators.belief import NEGLIGIBLE, Belief


class SlotsBelief(Belief):
    """A potential completion is a real one with the probability that its slot is busy."""

    def __init__(self, slots: i64) -> None:
        super().__init__()
        self.slots = slots

    def mean_after(self, potential: float) -> float:
        later = SlotsBelief(self.slots)
        later.assign(self.top, self.probabilities())
        later.elapse(potential, 1.0)
        return later.mean()

    def _step(self, potential: float, unreported: float) -> None:
        """Sums the states after 0, 1, 2, ... potential completions, with Poisson weights."""
        state, probability = self.probabilities(), math.exp(-potential)
        summed = [0.0] * len(state)
        count = 0.0
        while count <= potential or probability > 1e-12:
            leaving = 0.0
            for k in range(i64(len(state))):
                summed[k] += probability * state[k]
                busy = state[k] * float(min(self.top - k, self.slots)) / float(self.slots)
                state[k] += leaving - busy
                leaving = busy * unreported
            if leaving > NEGLIGIBLE:
                state.append(leaving)
                summed.append(0.0)
            count += 1.0
            probability *= potential / count
        total = sum(summed)
        self.assign(self.top, [mass / total for mass in summed])
        self._trim()
