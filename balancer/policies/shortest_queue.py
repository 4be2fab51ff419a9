"""JSQ and SED, over any estimate of the queue lengths."""

import math
from typing import Final

from mypy_extensions import i64

from balancer.knowledge.view import View
from balancer.policies.policy import Policy

# Scores this close are a tie, so that rounding never picks the server.
TIE: Final = 1e-9


class ShortestQueue(Policy):
    """The server with the least (N + 1) / speed. Must know: an estimate of each queue length N.

    Equal speeds give JSQ; the service rates give SED. Among tied servers those of the lowest rank
    are kept, and one of them is taken at random. Hyytiä and Righter, "Dynamic Routing Problems
    with Delayed Information", P2 to P5 and section 5.
    """

    def __init__(self, speeds: list[float], ranks: list[int]) -> None:
        self.speeds = speeds
        self.ranks = ranks
        self._tied = [0] * len(speeds)

    def choose(self, view: View) -> i64:
        best = math.inf
        best_rank: i64 = 0
        ties: i64 = 0
        for server in view.servers:
            score = (view.queue_length(server) + 1.0) / self.speeds[server]
            if score > best * (1.0 + TIE):
                continue
            rank: i64 = self.ranks[server]
            if score < best * (1.0 - TIE) or rank < best_rank:
                best, best_rank, ties = score, rank, 0
            if rank == best_rank:
                self._tied[ties] = server
                ties += 1
        # One draw for every job, tie or not, keeps two runs on the same seed in step.
        return self._tied[int(view.random() * float(ties))]
