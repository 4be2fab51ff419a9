"""A tournament tree: the least score of a pool, and any one of the servers that share it."""

import math
from typing import Final, final

from mypy_extensions import i64

# Dropping a score's last 12 bits makes those equal that differ only by rounding.
SPLITTER: Final = 4097.0


@final
class Node:
    """Of the servers below it: the least score, the lowest rank with that score, how many servers
    have both, and the next higher score.
    """

    def __init__(self, rank: i64) -> None:
        self.least = math.inf
        self.rank = rank
        self.ties: i64 = 1
        self.above = math.inf

    def merge(self, left: "Node", right: "Node") -> bool:
        """Returns whether it has changed."""
        if right.least < left.least or (right.least == left.least and right.rank < left.rank):
            left, right = right, left
        tied = right.least == left.least
        above = min(left.above, right.above if tied else right.least)
        ties = left.ties + right.ties * i64(tied and right.rank == left.rank)
        if (
            ties == self.ties
            and left.least == self.least
            and above == self.above
            and left.rank == self.rank
        ):
            return False
        self.least, self.rank, self.ties, self.above = left.least, left.rank, ties, above
        return True


@final
class ScoreTree:
    """Node i merges nodes 2i and 2i + 1. A server that has no score has an infinite one."""

    def __init__(self, ranks: list[int]) -> None:
        self.first_leaf: i64 = 1 << (len(ranks) - 1).bit_length()
        padding = [0] * (self.first_leaf - len(ranks))
        self.nodes = [Node(rank) for rank in [0] * self.first_leaf + ranks + padding]
        self.root = self.nodes[1]

    def set(self, server: i64, score: float) -> None:
        if score < math.inf:
            scaled = score * SPLITTER
            score = scaled - (scaled - score)
        nodes, place = self.nodes, self.first_leaf + server
        node = nodes[place]
        if node.least == score:
            return
        node.least = score
        while place > 1:
            parent = nodes[place >> 1]
            if not parent.merge(node, nodes[place ^ 1]):
                return
            node, place = parent, place >> 1

    def tied(self, wanted: i64) -> i64:
        """Of the root's `ties` servers in the order of their numbers, the one at that place."""
        least, rank = self.root.least, self.root.rank
        place: i64 = 1
        while place < self.first_leaf:
            left = self.nodes[2 * place]
            ties = left.ties * i64(left.least == least and left.rank == rank)
            right = i64(wanted >= ties)
            wanted -= right * ties
            place = 2 * place + right
        return place - self.first_leaf

    def collect(self, limit: float, servers: list[int], place: i64 = 1) -> None:
        """Adds the servers whose scores are at most `limit`."""
        if self.nodes[place].least > limit:
            return
        if place >= self.first_leaf:
            servers.append(place - self.first_leaf)
        else:
            self.collect(limit, servers, 2 * place)
            self.collect(limit, servers, 2 * place + 1)
