"""Bounds the memory and the time that the bodies of all prompts take together."""

import asyncio
from typing import Final, final

from lagwise_balancer.protocol.openai.requests import Reading
from lagwise_balancer.protocol.openai.sliced_json import ONE_STEP, Steps

MAX_BODY: Final = 16 * 1024 * 1024
MAX_TOTAL: Final = 256 * 1024 * 1024
SMALL_RESERVE: Final = 64 * 1024 * 1024  # of the total, so that a few large bodies cannot take all
PIECE_COST: Final = 64  # the memory of one piece of a body, beside its bytes
KEPT_FOR: Final = 2.0  # seconds after it was sent. A backend that never got it fails sooner


@final
class Gathering:
    """Only bytes that have arrived count, so a Content-Length alone takes nothing."""

    def __init__(self) -> None:
        self.reserved = 0
        self._turn = asyncio.Lock()

    def is_small(self, size: int) -> bool:
        return size <= ONE_STEP

    def reserve(self, before: int, cost: int, size: int) -> bool:
        """Raises a body's part from `before` to `cost`, if there is room."""
        limit = MAX_TOTAL if self.is_small(size) else MAX_TOTAL - SMALL_RESERVE
        if size > MAX_BODY or cost > MAX_BODY + MAX_BODY // 4:
            return False
        if cost > before and self.reserved + cost - before > limit:
            return False
        self.reserved += cost - before
        return True

    def release(self, cost: int) -> None:
        self.reserved -= cost

    async def in_turn(self, steps: Steps[Reading]) -> Reading:
        """One large body at a time, and one step of it in each turn of the event loop."""
        async with self._turn:
            while True:
                try:
                    next(steps)
                except StopIteration as end:
                    reading: Reading = end.value
                    return reading
                await asyncio.sleep(0)
