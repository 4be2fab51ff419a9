"""Finds the least score of a large pool without scoring the servers that cannot win.

It chooses what `LeastScore.choose` would, from the same random number. At any time a server is

- *stale*, if there is news of it: it is scored at the next decision;
- *settled*, if only news can change its score: that is in the tree;
- *falling*, if time can lower its score: it stays above a floor until an expiry, and is scored
  again when that passes, or when the best score reaches its floor.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.estimators.estimates import NO_EPOCH, Estimate
from lagwise_balancer.model.event_heap import EventHeap, HeapEntry
from lagwise_balancer.policies.least_score import TIE, Candidate, LeastScore
from lagwise_balancer.policies.policy import Policy
from lagwise_balancer.policies.score_tree import ScoreTree
from lagwise_balancer.policies.view import View

MAX_SCANNED: Final = 64  # up to so many servers, all are scored for each job
# Where a floor lies between a falling best score and the server's own. It affects only the speed.
MARGIN: Final = 0.25
TINY: Final = 1e-300
EARLY: Final = 1.0 - 1e-6  # an expiry, so that rounding cannot take a score below its floor


@final
class Entry:
    def __init__(
        self, candidate: Candidate, estimate: Estimate, floor: HeapEntry, expiry: HeapEntry
    ) -> None:
        self.candidate = candidate
        self.estimate = estimate
        self.floor = floor
        self.expiry = expiry
        self.score = math.inf
        self.offered = False
        self.stale = False


@final
class ScoreIndex:
    def __init__(self, policy: LeastScore, estimates: list[Estimate]) -> None:
        self.policy = policy
        self.tree = ScoreTree(policy.ranks)
        self.floors: EventHeap[int] = EventHeap()
        self.expiries: EventHeap[int] = EventHeap()
        self.entries = [
            Entry(each, estimates[n], self.floors.add(n, math.inf), self.expiries.add(n, math.inf))
            for n, each in enumerate(policy.candidates)
        ]
        self.stale: list[Entry] = []
        self.leaders: list[Entry] = []  # falling ones that may win this decision
        self.offered: tuple[int, ...] = ()
        self.scans = True
        self.epoch: i64 = 0
        self.limit = 0.0  # no score above it can tie with the latest best
        self.margin = 0.0

    def touch(self, server: i64) -> None:
        """There is news of it."""
        self._make_stale(self.entries[server])

    def choose(self, view: View) -> i64:
        if view.servers is not self.offered:
            self._offer(view.servers)
        epoch = self.entries[0].estimate.epoch()
        if self.scans or epoch == NO_EPOCH:
            return self.policy.choose(view)
        if epoch != self.epoch:
            self.epoch = epoch
            for entry in self.entries:
                self._make_stale(entry)
        self._catch_up(view)
        root, best = self.tree.root, math.inf
        for entry in self.leaders:
            best = min(best, entry.score)
        self.limit = _limit(min(best, root.least))
        while self.floors.next_due <= self.limit and self.floors.next_due < math.inf:
            entry = self.entries[self.floors.entries[0].item]
            self._score(view, entry)
            best = min(best, entry.score)
            self.limit = _limit(min(best, root.least))
        self.margin = MARGIN if best <= self.limit else 0.0
        if best > self.limit and root.above > self.limit:
            server = self.tree.tied(i64(view.random() * float(root.ties)))
        else:
            server = self._choose_among_close(view)
        while self.leaders:
            self._make_stale(self.leaders.pop())
        return server

    def _offer(self, servers: tuple[int, ...]) -> None:
        """Ties go by the order of the offer, and the tree has them in that of their numbers."""
        self.offered = servers
        self.scans = len(servers) <= MAX_SCANNED or list(servers) != sorted(servers)
        if self.scans:
            return
        place: i64 = 0
        for entry in self.entries:
            offered = place < len(servers) and servers[place] == entry.candidate.number
            place += i64(offered)
            if offered != entry.offered:
                entry.offered = offered
                self._make_stale(entry)

    def _catch_up(self, view: View) -> None:
        for entry in self.stale:
            entry.stale = False
            self._score(view, entry)
        self.stale.clear()
        while self.expiries.next_due <= view.now:
            self._score(view, self.entries[self.expiries.entries[0].item])

    def _score(self, view: View, entry: Entry) -> None:
        candidate, score, fall = entry.candidate, math.inf, 0.0
        if entry.offered:
            score = candidate.score = self.policy.score(view, candidate)
            fall = self.policy.max_fall(candidate, entry.estimate)
        entry.score = score
        self.tree.set(candidate.number, score if fall == 0.0 else math.inf)
        limit, expiry = self.limit, math.inf
        floor = entry.floor.due if entry.floor.due > limit else math.inf  # moving it takes time
        if fall > 0.0:
            floor = _limit(limit) + self.margin * max(0.0, score - limit) + TINY
            expiry = view.now + EARLY * (score - floor) / fall
            if not (limit < floor < score and expiry > view.now):
                floor = expiry = math.inf
                self.leaders.append(entry)
        if floor != entry.floor.due:
            self.floors.move(entry.floor, floor)
        if expiry != entry.expiry.due:
            self.expiries.move(entry.expiry, expiry)

    def _choose_among_close(self, view: View) -> i64:
        servers = [int(each.candidate.number) for each in self.leaders if each.score <= self.limit]
        self.tree.collect(self.limit, servers)
        close, best = [], math.inf
        for server in sorted(servers):
            entry = self.entries[server]
            entry.candidate.score = entry.score
            close.append(entry.candidate)
            best = min(best, entry.score)
        return self.policy.break_tie(view, close, best)

    def _make_stale(self, entry: Entry) -> None:
        if not entry.stale:
            entry.stale = True
            self.stale.append(entry)


def index_for(policy: Policy, estimates: list[Estimate]) -> ScoreIndex | None:
    """None if it would not pay, or if the policy cannot tell how its scores change."""
    if len(estimates) <= MAX_SCANNED or not isinstance(policy, LeastScore):
        return None
    for candidate in policy.candidates:
        if policy.max_fall(candidate, estimates[candidate.number]) == math.inf:
            return None
    return ScoreIndex(policy, estimates)


def _limit(best: float) -> float:
    """Twice the width of a tie, since the tree rounds its scores."""
    return best + 2.0 * TIE * abs(best)
