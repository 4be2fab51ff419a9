"""What a dispatcher knows of the acknowledgement delay."""

import math
from collections.abc import Sequence
from typing import Final

STEPS: Final = 16
WINDOW: Final = 256
JITTER: Final = 0.1


def quantiles(delays: Sequence[float]) -> list[float]:
    """Equally likely delays that stand for a sample."""
    ordered = sorted(delays)
    return [ordered[(2 * step + 1) * len(ordered) // (2 * STEPS)] for step in range(STEPS)]


class DelayProfile:
    """The probability that a completion is still unreported, as a step function of its age.

    It is `unreported[i]` for ages between `ages[i + 1]` and `ages[i]`, and 0 beyond `ages[0]`. A
    fixed delay d is the single step ages = [d, 0], unreported = [1].
    """

    def __init__(self, delays: Sequence[float]) -> None:
        self.ages: list[float] = sorted({0.0, *delays}, reverse=True)
        self.unreported: list[float] = [
            len([delay for delay in delays if delay >= age]) / len(delays) for age in self.ages[:-1]
        ]
        self.fixed = self.ages[0] if len({*delays}) == 1 else math.nan


class DelayMeter:
    """Learns the profile from the ages of the latest reports."""

    def __init__(self) -> None:
        self.ages: list[float] = []
        self.count = 0

    def add(self, age: float) -> bool:
        """Note one age. Returns whether it is time for a new profile."""
        self.ages.append(age)
        self.count += 1
        return self.count < STEPS or self.count % STEPS == 0

    def profile(self) -> DelayProfile:
        self.ages = self.ages[-WINDOW:]
        delays = quantiles(self.ages)
        median = delays[STEPS // 2]
        # A fixed delay with a little jitter is still one step, which is far cheaper to use.
        steady = delays[-2] - delays[1] <= JITTER * median
        return DelayProfile([median] if steady else delays)
