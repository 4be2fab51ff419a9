"""Long work on the event loop, in slices between which requests are served."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

MIN_SLICE, MAX_SLICE = 0.001, 0.01  # seconds

Item = TypeVar("Item")


async def in_slices(items: Iterable[Item]) -> AsyncIterator[Item]:
    """The time to make an item and the time to use it both count. Anything may change between
    two items, so `items` must not iterate over a collection that others edit.
    """
    pause_at = time.monotonic() + MIN_SLICE
    for item in items:
        yield item
        if (paused := time.monotonic()) >= pause_at:
            await asyncio.sleep(0)
            now = time.monotonic()
            # As long as the others took, or a scrape of a busy process would time out.
            pause_at = now + min(max(MIN_SLICE, now - paused), MAX_SLICE)
