"""JSQ, SED and their weighted kin, over any estimate of the queue lengths."""

import math
from typing import Final, final

from mypy_extensions import i64

from balancer.knowledge.partial import LastPosition
from balancer.knowledge.view import View
from balancer.policies.policy import Policy

# Scores this close are a tie, so that rounding never picks the server.
TIE: Final = 1e-9


@final
class Candidate:
    def __init__(self, speed: float, rank: i64) -> None:
        self.slowness = 1.0 / speed
        self.rank = rank
        self.score = 0.0


class ShortestQueue(Policy):
    """The server with the least (N + own_job) / speed. Must know: an estimate of each length N.

    Equal speeds give JSQ; the service rates give SED. Among tied servers those of the lowest rank
    are kept, and one of them is taken at random. Hyytiä and Righter, "Dynamic Routing Problems
    with Delayed Information", P2 to P5 and section 5. With `own_job` 0 it is w-JSQ, or w-LXP.
    """

    def __init__(self, speeds: list[float], ranks: list[int], own_job: float = 1.0) -> None:
        self.own_job = own_job
        self.speeds = speeds
        self.ranks = ranks
        self._candidates = [Candidate(speeds[server], rank) for server, rank in enumerate(ranks)]
        self._ranked = any(ranks)

    def choose(self, view: View) -> i64:
        # Plain passes with few branches: which server is best is just what a CPU cannot predict.
        servers, candidates = view.servers, self._candidates
        best = math.inf
        for server in servers:
            candidate = candidates[i64(server)]
            candidate.score = (view.queue_length(server) + self.own_job) * candidate.slowness
            best = min(best, candidate.score)
        best *= 1.0 + TIE
        if self._ranked:
            self._keep_lowest_rank(servers, best)
        ties: i64 = 0
        for server in servers:
            ties += i64(candidates[i64(server)].score <= best)
        # One draw for every job, tie or not, keeps two runs on the same seed in step.
        wanted = i64(view.random() * float(ties))
        place: i64 = 0
        for server in servers:
            wanted -= i64(candidates[i64(server)].score <= best)
            place += i64(wanted >= 0)
        return servers[place]

    def _keep_lowest_rank(self, servers: tuple[int, ...], best: float) -> None:
        lowest: i64 = len(self._candidates)
        for server in servers:
            if self._candidates[server].score <= best:
                lowest = min(lowest, self._candidates[server].rank)
        for server in servers:
            if self._candidates[server].rank != lowest:
                self._candidates[server].score = math.inf


class LearnedSpeeds(ShortestQueue):
    """ew-LXP: w-LXP on service times learned from our own jobs. Must know: positions, sojourns.

    Ellens, Kovács, Núñez-Queija and van den Berg, "Routing policies for a partially observable
    two-server queueing system", section 2.2.
    """

    def __init__(self, ranks: list[int]) -> None:
        super().__init__([1.0] * len(ranks), ranks, 0.0)

    def choose(self, view: View) -> i64:
        total, known = 0.0, 0.0
        for server, estimate in enumerate(view._estimates):
            time = estimate.service_time if isinstance(estimate, LastPosition) else math.nan
            self._candidates[server].slowness = time
            if time > 0.0:
                total += time
                known += 1.0
        for candidate in self._candidates:
            if not candidate.slowness > 0.0:  # until it is known, it is like the others
                candidate.slowness = total / known if known else 1.0
        return super().choose(view)
