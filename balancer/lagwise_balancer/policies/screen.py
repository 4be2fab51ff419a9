"""Finds the least score from bounds of the estimates, and reads only those that are too close.

It chooses what `LeastScore.choose` would, from the same random number.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.bounds import Bounds
from lagwise_balancer.estimators.estimates import DatedEstimate, Estimate
from lagwise_balancer.policies.least_score import TIE, Candidate, LeastScore
from lagwise_balancer.policies.policy import Policy
from lagwise_balancer.policies.view import View

SLACK: Final = 100.0 * TIE  # relative and in jobs: more than a tie and all rounding together


@final
class Contender:
    """A server whose score is at least `floor`."""

    def __init__(self, candidate: Candidate, bounds: Bounds, added_jobs: float) -> None:
        self.candidate: Final = candidate
        self.bounds: Final = bounds
        self.added_jobs = added_jobs
        self.floor = 0.0

    def recall(self, now: float) -> float:
        self.floor = self._score(self.bounds.recall(now) - SLACK)
        return self.floor

    def examine(self, now: float, closely: bool) -> float:
        """Renew the floor. Returns a score that a server must reach to beat this one or tie."""
        if closely:
            self.bounds.narrow(now)
        else:
            self.bounds.find(now)
        self.floor = self._score(self.bounds.low - SLACK)
        return self._score(self.bounds.high + SLACK) * (1.0 + SLACK)

    def _score(self, jobs: float) -> float:
        return (jobs + self.added_jobs) * self.candidate.slowness


@final
class Screen:
    def __init__(self, policy: LeastScore, contenders: list[Contender]) -> None:
        self.policy: Final = policy
        self.contenders: Final = contenders
        self.offered = contenders
        self.candidates = policy.candidates
        self.leader: i64 = 0  # the place of the least floor among those offered
        self.limit = math.inf  # no score above it can win this decision

    def restrict(self, servers: tuple[int, ...]) -> None:
        self.offered = [self.contenders[server] for server in servers]
        self.candidates = [each.candidate for each in self.offered]

    def choose(self, view: View) -> i64:
        now, offered, least = view.now, self.offered, math.inf
        leader: i64 = 0
        for place in range(i64(len(offered))):
            lower = min(offered[place].recall(now), least)
            leader = max(leader, place * i64(lower != least))  # without a branch
            least = lower
        self.leader, self.limit = leader, math.inf
        if not (self._sift(now, False) or self._sift(now, True)):
            return self._choose_within(view, self.limit)
        view.random()  # as for a tie
        return self.candidates[self.leader].number

    def _sift(self, now: float, closely: bool) -> bool:
        """Examine the leader, and then all that may beat it. Returns whether only one is left."""
        offered, leader = self.offered, self.leader
        first = offered[leader]
        limit, runner_up = min(self.limit, first.examine(now, closely)), math.inf
        least = floor = first.floor
        first.floor = math.nan  # so that the loop passes it by
        for place in range(i64(len(offered))):
            if offered[place].floor <= limit:
                each = offered[place]
                limit = min(limit, each.examine(now, closely))
                runner_up = min(runner_up, max(each.floor, least))
                lower = min(each.floor, least)
                leader += (place - leader) * i64(lower != least)
                least = lower
        first.floor = floor
        self.leader, self.limit = leader, limit
        return runner_up > limit

    def _choose_within(self, view: View, limit: float) -> i64:
        best = math.inf
        for each in self.offered:
            score = self.policy.score(view, each.candidate) if each.floor <= limit else math.inf
            each.candidate.score = score
            best = min(best, score)
        return self.policy.break_tie(view, self.candidates, best)


def screen_for(policy: Policy, estimates: list[Estimate]) -> Screen | None:
    """None unless the estimates have bounds, and the policy can tell their scores."""
    if not isinstance(policy, LeastScore) or (added_jobs := policy.added_jobs()) is None:
        return None
    contenders = []
    for candidate in policy.candidates:
        estimate = estimates[candidate.number]
        if not isinstance(estimate, DatedEstimate) or not estimate.has_window():
            return None
        contenders.append(Contender(candidate, Bounds(estimate), added_jobs))
    return Screen(policy, contenders)
