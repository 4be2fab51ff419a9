"""The one source of randomness."""

from collections.abc import Callable
from random import Random
from types import FunctionType
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.model.twister import CYCLE, Twister

# A `Twister` takes 25 kB, so only a stream that is much used gets one.
DRAWS_BEFORE_TWISTER: Final = 32 * CYCLE


@final
class Rng:
    """A stream of random numbers, independent of those for other purposes under the same seed.

    They are those of `Random.random`, the one method that Python keeps the same across versions.
    """

    def __init__(self, seed: int, purpose: str) -> None:
        source = Random(f"{seed}/{purpose}")
        self._source = source
        self._random: Callable[[], float] = source.random
        self._drawn: i64 = 0
        self._twister: Twister | None = None

    def uniform(self) -> float:
        """A number in [0, 1)."""
        twister = self._twister
        return self._from_source() if twister is None else twister.uniform()

    def _from_source(self) -> float:
        random = self._random
        number = random()
        self._drawn += 1
        if self._drawn == DRAWS_BEFORE_TWISTER and _is_compiled():  # or else it would be slower
            self._twister = Twister(self._source)
        return number


def _is_compiled() -> bool:
    function: object = _is_compiled
    return not isinstance(function, FunctionType)


def weighted_index(cumulative: list[float], uniform: float) -> i64:
    """Turns a random number in [0, 1) into an index, in O(log n), by running totals of weights."""
    low: i64 = 0
    high: i64 = len(cumulative) - 1
    point = uniform * cumulative[high]
    while low < high:
        middle = (low + high) >> 1
        if point < cumulative[middle]:
            high = middle
        else:
            low = middle + 1
    return low
