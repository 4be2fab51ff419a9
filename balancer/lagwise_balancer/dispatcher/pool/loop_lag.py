"""How long a response waits for our own event loop, which under heavy traffic takes many at once.

A slot that the response has freed stays idle for that long. And once that wait is a good part of
the response times, they tell of the proxy rather than of the backends.
"""

import asyncio
from time import monotonic
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.admission.constants import MAX_IDLE
from lagwise_balancer.estimators.running_mean import RunningMean

SAMPLE_EVERY: Final = 128  # responses
# If they take longer than this, the traffic is light, and a long turn of the loop is an accident.
SAMPLE_WITHIN: Final = 0.05
MEMORY: Final = 16.0  # samples


@final
class LoopLag:
    """All times are monotonic seconds. What it has measured lapses unless responses keep coming."""

    def __init__(self) -> None:
        self._turn = RunningMean(MEMORY)
        self._response_time = RunningMean(MEMORY)
        self._valid_until = 0.0
        self._dominates = False
        self._responses: i64 = 0  # these three describe the sample under way
        self._total_time = 0.0
        self._began_at = 0.0

    def seconds(self, now: float) -> float:
        return self._turn.value if now < self._valid_until else 0.0

    def dominates(self, now: float) -> bool:
        """Whether it is so large a part of a response time that no limit could be trusted."""
        return self._dominates and now < self._valid_until

    def on_response(self, seconds: float, now: float) -> None:
        self._responses += 1
        self._total_time += seconds
        if self._responses == SAMPLE_EVERY:
            if now - self._began_at < SAMPLE_WITHIN + self.seconds(now):
                mean = self._total_time / SAMPLE_EVERY
                asyncio.get_running_loop().call_soon(self._on_turn_end, mean, now)
            self._responses, self._total_time, self._began_at = 0, 0.0, now

    def _on_turn_end(self, response_time: float, sampled_at: float) -> None:
        now = monotonic()
        self._turn.add(2.0 * (now - sampled_at))  # on average, a sample falls in its middle
        self._response_time.add(response_time)
        self._dominates = self._turn.value > MAX_IDLE * self._response_time.value
        self._valid_until = now + SAMPLE_WITHIN + self._turn.value
