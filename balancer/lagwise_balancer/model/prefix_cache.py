"""A server's prefix cache, or a dispatcher's picture of one."""

from collections import OrderedDict
from itertools import islice
from typing import final

from mypy_extensions import i64


@final
class PrefixCache:
    """Holds `capacity` blocks, and evicts the least recently used (LRU).

    Invariant: a block is more recent than those that follow it in a prompt. So a prompt loses its
    end first, and what is left of it is a prefix.
    """

    def __init__(self, capacity: i64) -> None:
        self.capacity = capacity
        self.blocks: OrderedDict[int, None] = OrderedDict()  # oldest first

    def size(self) -> i64:
        return len(self.blocks)

    def match(self, blocks: list[int]) -> i64:
        """How many of a prompt's first blocks are here. The invariant allows a binary search."""
        held = self.blocks
        low: i64 = 0
        high: i64 = len(blocks) if blocks and blocks[0] in held else 0
        while low < high:
            middle = (low + high) >> 1
            if blocks[middle] in held:
                low = middle + 1
            else:
                high = middle
        return low

    def add(self, blocks: list[int]) -> None:
        held, move_to_end = self.blocks, self.blocks.move_to_end
        for block in reversed(blocks[: self.capacity]):
            if block in held:
                move_to_end(block)
            else:
                held[block] = None
        self.resize(self.capacity)

    def resize(self, capacity: i64) -> None:
        self.capacity = capacity
        held = self.blocks
        for block in list(islice(held, max(0, len(held) - int(capacity)))):
            del held[block]
