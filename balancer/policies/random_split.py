"""The static random split."""

from itertools import accumulate

from mypy_extensions import i64

from balancer.knowledge.view import View
from balancer.policies.policy import Policy


class RandomSplit(Policy):
    """Server i with probability p_i, whatever came before. Must know: nothing but the split."""

    def __init__(self, weights: list[float]) -> None:
        self.weights = weights
        self.cumulative = list(accumulate(weights))

    def choose(self, view: View) -> i64:
        return view._chance.weighted(self.cumulative)

    def shares(self) -> list[float]:
        return [weight / self.cumulative[-1] for weight in self.weights]
