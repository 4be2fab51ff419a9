"""The prompt tokens that wait for their prefill at one server, and how fast it computes them."""

import math
from typing import Final, final

from mypy_extensions import i64

DEFAULT_RATE: Final = 10_000.0  # tokens a second, until a first token has been seen
RATE_MEMORY: Final = 200.0  # first tokens
MIN_SECONDS: Final = 1e-6
# A prefill that is overdue still stands in the way.
MIN_SHARE_LEFT: Final = 0.1


@final
class PrefillRate:
    """Tokens over seconds, as a ratio of sums, so that long prefills decide it."""

    def __init__(self) -> None:
        self.tokens = DEFAULT_RATE * 0.01
        self.seconds = 0.01

    def add(self, tokens: float, seconds: float) -> None:
        self.tokens += tokens - self.tokens / RATE_MEMORY
        self.seconds += max(seconds, MIN_SECONDS) - self.seconds / RATE_MEMORY

    def value(self) -> float:
        return self.tokens / self.seconds


@final
class Prefill:
    def __init__(self, tokens: i64, ahead: float, sent_at: float) -> None:
        self.tokens = tokens
        self.ahead = ahead
        self.sent_at = sent_at
        self.due = math.inf  # when it is taken to end, if no first token will show that


@final
class PrefillQueue:
    """Invariant: `own_tokens` is the sum over `prefills`, and `unseen` are those with a `due`."""

    def __init__(self, rate: PrefillRate, drains: bool) -> None:
        self.rate = rate
        self.drains = drains
        self.prefills: dict[int, Prefill] = {}  # by ticket
        self.unseen: dict[int, Prefill] = {}
        self.own_tokens: i64 = 0
        self.peer_tokens: i64 = 0
        self.began_at = 0.0  # when the server began the prefill that it is working on

    def add(self, ticket: i64, tokens: i64, streams: bool, now: float) -> None:
        self._expire(now)
        prefill = Prefill(tokens, self.tokens_ahead(now), now)
        if self.own_tokens + self.peer_tokens == 0:
            self.began_at = now
        self.prefills[ticket] = prefill
        self.own_tokens += tokens
        if not streams:
            prefill.due = now + (prefill.ahead + float(tokens)) / self.rate.value()
            self.unseen[ticket] = prefill

    def finish(self, ticket: i64, now: float) -> None:
        prefill = self.prefills.get(ticket)
        if prefill is not None:
            self.rate.add(prefill.ahead + float(prefill.tokens), now - prefill.sent_at)
            self.remove(ticket, now)

    def remove(self, ticket: i64, now: float) -> None:
        prefill = self.prefills.pop(ticket, None)
        if prefill is not None:
            self.unseen.pop(ticket, None)
            self.own_tokens -= prefill.tokens
            self.began_at = max(self.began_at, min(now, prefill.due))

    def on_peers(self, tokens: i64, now: float) -> None:
        self._expire(now)
        if tokens < self.peer_tokens or self.own_tokens + self.peer_tokens == 0:
            self.began_at = now
        self.peer_tokens = tokens

    def own_queued(self, now: float) -> i64:
        tokens = self.own_tokens
        for prefill in self.unseen.values():
            if prefill.due <= now:
                tokens -= prefill.tokens
        return tokens

    def tokens_ahead(self, now: float) -> float:
        """Of a prompt sent now."""
        tokens = float(self.own_queued(now) + self.peer_tokens)
        if not self.drains or tokens == 0.0:
            return tokens
        return max(tokens * MIN_SHARE_LEFT, tokens - self.rate.value() * (now - self.began_at))

    def inherit(self, earlier: "PrefillQueue") -> None:
        self.rate.tokens, self.rate.seconds = earlier.rate.tokens, earlier.rate.seconds
        self.prefills, self.unseen = earlier.prefills, earlier.unseen
        self.own_tokens, self.began_at = earlier.own_tokens, earlier.began_at
        self.peer_tokens = earlier.peer_tokens if self.drains else 0

    def _expire(self, now: float) -> None:
        for ticket in [ticket for ticket, each in self.unseen.items() if each.due <= now]:
            self.remove(ticket, now)
