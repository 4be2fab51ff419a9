"""How much slower a server gets with more requests. This limits it only under overload.

It needs no model of the server, so it also covers processor sharing and requests of equal size.
Each response is compared with its own route's time at an almost idle server, so a change in the
mix of routes, such as a wave of long polls, is no slowdown.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.admission.constants import (
    MIN_SLOWDOWN_SAMPLES,
    PROVEN_SLOWDOWN,
    SLOWDOWN_MEMORY,
    TOLERATED_SLOWDOWN,
)
from lagwise_balancer.admission.ladder import LADDER, NO_RUNG, RUNGS
from lagwise_balancer.estimators.running_mean import RunningMean

_TOLERATED: Final = math.log(TOLERATED_SLOWDOWN)
_PROVEN: Final = math.log(PROVEN_SLOWDOWN)


@final
class Baseline:
    """A route's mean logarithm of time, at about the lowest position that it has met."""

    def __init__(self) -> None:
        self.rung: i64 = NO_RUNG
        self.log_time = RunningMean(SLOWDOWN_MEMORY)

    def excess(self, rung: i64, log_time: float) -> float:
        self.rung = min(self.rung, rung)
        if rung <= self.rung + 1:
            self.log_time.add(log_time)
        return log_time - self.log_time.value


@final
class Slowdown:
    """The mean excess over the baselines, by the rung of a request's position."""

    def __init__(self) -> None:
        self.levels = [RunningMean(SLOWDOWN_MEMORY) for _ in range(RUNGS)]

    def limit(self, pool: "Slowdown") -> i64:
        """The most requests with a tolerable slowdown, if more are clearly slower; or else 0."""
        tolerable: i64 = 0
        proven = False
        for rung in range(i64(RUNGS)):
            own, shared = self.levels[rung], pool.levels[rung]
            if shared.count < MIN_SLOWDOWN_SAMPLES:
                continue
            trust = own.count / (own.count + MIN_SLOWDOWN_SAMPLES)
            excess = trust * own.value + (1.0 - trust) * shared.value
            if excess <= _TOLERATED:
                tolerable, proven = rung, False
            elif excess >= _PROVEN:
                proven = True
        return i64(LADDER[tolerable]) if proven else i64(0)
