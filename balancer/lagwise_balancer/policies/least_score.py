"""What most rules share: each server gets a score, and the least wins."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.policies.policy import Policy
from lagwise_balancer.policies.view import View

# Scores this close are a tie, so that rounding never picks the server.
TIE: Final = 1e-9
# A job that is worth nothing still prefers the shorter queue, where all else is equal.
MIN_VALUE: Final = 1e-30


@final
class Candidate:
    """A server, with the two numbers by which a rule may weigh it."""

    def __init__(self, number: i64, rank: i64) -> None:
        self.number = number
        self.rank = rank
        self.slowness = 1.0
        self.penalty = 0.0
        self.score = 0.0


class LeastScore(Policy):
    """Among tied servers those of the lowest rank are kept, and one of them is taken at random."""

    def __init__(self, ranks: list[int]) -> None:
        self.ranks = ranks
        self.candidates: Final = [Candidate(server, rank) for server, rank in enumerate(ranks)]
        self._ranked = any(ranks)
        self._offered = self.candidates

    def score(self, view: View, server: Candidate) -> float:
        raise NotImplementedError

    def max_fall(self, server: Candidate, estimate: Estimate) -> float:
        """The most by which the score that it has now can fall in a second, until there is news.

        A finite answer lets a large pool use `ScoreIndex` in place of `choose`. The answer 0 says
        that the score cannot rise either.
        """
        return math.inf

    def added_jobs(self) -> float | None:
        """The c for which a score is (queue length + c) × slowness, if there is one.

        With it, `Screen` can take the place of `choose`.
        """
        return None

    def restrict(self, servers: tuple[int, ...]) -> None:
        self._offered = [self.candidates[server] for server in servers]

    def choose(self, view: View) -> i64:
        # Plain passes with few branches: which server is best is just what a CPU cannot predict.
        offered, best = self._offered, math.inf
        for candidate in offered:
            candidate.score = self.score(view, candidate)
            best = min(best, candidate.score)
        return self.break_tie(view, offered, best)

    def break_tie(self, view: View, offered: list[Candidate], best: float) -> i64:
        # One draw for every job, tie or not, keeps two runs on the same seed in step.
        uniform = view.random()
        best *= 1.0 + TIE if best > 0.0 else 1.0 - TIE
        if self._ranked:
            self._keep_lowest_rank(offered, best)
        ties: i64 = 0
        for each in range(i64(len(offered))):  # by index, since that counts no references
            ties += i64(offered[each].score <= best)
        wanted = i64(uniform * float(ties))
        place: i64 = 0
        for each in range(i64(len(offered))):
            wanted -= i64(offered[each].score <= best)
            place += i64(wanted >= 0)
        return offered[place].number

    def _keep_lowest_rank(self, offered: list[Candidate], best: float) -> None:
        lowest: i64 = len(self.candidates)
        for candidate in offered:
            if candidate.score <= best:
                lowest = min(lowest, candidate.rank)
        for candidate in offered:
            if candidate.rank != lowest:
                candidate.score = math.inf
