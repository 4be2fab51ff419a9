"""What our peers tell us of prompts: adds up their queued tokens, and rations their hashes."""

import time
from collections.abc import Callable

from lagwise_balancer.protocol.peer_prompts import Kind, Placed, PromptNews, cost_of

BLOCKS_PER_SECOND = 250_000  # that we take from one peer, and at most so many at once


class PeerPrompts:
    """Our account of one peer."""

    def __init__(self) -> None:
        self.queued: dict[str, int] = {}
        self.ignored = 0  # prompts and responses under another key, or beyond its ration
        self._allowance = float(BLOCKS_PER_SECOND)
        self._allowed_at = 0.0

    def ration(self, prompts: list[Placed], now: float) -> list[Placed]:
        earned, self._allowed_at = (now - self._allowed_at) * BLOCKS_PER_SECOND, now
        self._allowance = min(self._allowance + earned, BLOCKS_PER_SECOND)
        cost = sum(map(cost_of, prompts))
        if cost > self._allowance:
            self.ignored += len(prompts)
            return []
        self._allowance -= cost
        return prompts


class PromptInbox:
    """Invariant: `totals` is the sum of the peers' `queued`, and holds no zero."""

    def __init__(
        self,
        accepts: Callable[[str, PromptNews], bool],
        on_queued: Callable[[dict[str, int]], None],
        on_placed: Callable[[Kind, Placed], None],
    ) -> None:
        """`accepts` says whether the hashes in a peer's news are under our key."""
        self.totals: dict[str, int] = {}
        self._accepts = accepts
        self._on_queued = on_queued
        self._on_placed = on_placed

    def take(self, name: str, peer: PeerPrompts, news: PromptNews | None, snapshot: bool) -> None:
        """A snapshot renews the peer's queued tokens or ends them. They count under any key."""
        queued = None if news is None else news.queued
        if snapshot and queued is None:
            queued = {}
        if queued is not None and queued != peer.queued:
            self._replace_queued(peer, queued)
        if news is None:
            return
        if not self._accepts(name, news):
            peer.ignored += len(news.prompts) + len(news.responses)
            return
        now = time.monotonic()
        for placed in peer.ration(news.prompts, now):
            self._on_placed("prompts", placed)
        for placed in peer.ration(news.responses, now):
            self._on_placed("responses", placed)

    def _replace_queued(self, peer: PeerPrompts, queued: dict[str, int]) -> None:
        totals, changed = self.totals, {}
        for name in peer.queued | queued:
            if step := queued.get(name, 0) - peer.queued.get(name, 0):
                changed[name] = totals[name] = totals.get(name, 0) + step
                if not totals[name]:
                    del totals[name]
        peer.queued = queued
        self._on_queued(changed)
