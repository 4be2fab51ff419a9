"""What we have to tell our listeners of prompts: always our own, and never what a peer told us."""

import heapq
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lagwise_balancer.protocol.peer_prompts import (
    MAX_BLOCKS,
    MAX_QUEUED_TOKENS,
    MAX_QUEUES,
    KeyOffer,
    Kind,
    Placed,
    cost_of,
)

MAX_KEPT_BLOCKS = 131_072  # 2 MiB
KEPT_FOR = 600.0  # seconds; older prompts would push newer ones out of a listener's picture


class _PromptQueue:
    """Bounded: the oldest are dropped."""

    def __init__(self) -> None:
        self.entries: deque[tuple[float, Kind, Placed]] = deque()
        self._cost = 0

    def add(self, at: float, kind: Kind, placed: Placed) -> None:
        self.entries.append((at, kind, placed))
        self._cost += cost_of(placed)
        while self._cost > MAX_KEPT_BLOCKS:
            self._take_oldest()

    def take_piece(self) -> dict[str, list[Placed]]:
        """The oldest, as many as fit in a message."""
        piece: dict[str, list[Placed]] = {}
        room = MAX_BLOCKS
        while self.entries and (room := room - cost_of(self.entries[0][2])) >= 0:
            kind, placed = self._take_oldest()
            piece.setdefault(kind, []).append(placed)
        return piece

    def _take_oldest(self) -> tuple[Kind, Placed]:
        _, kind, placed = self.entries.popleft()
        self._cost -= cost_of(placed)
        return kind, placed


class PromptOutbox:
    """Invariant: every prompt in it was hashed under the key that `key_id` names."""

    def __init__(self, wake: Callable[[], None], hurry: Callable[[], None]) -> None:
        self.key_id: str | None = None  # None while no pool routes by prompt
        self.queued: Callable[[], Mapping[str, int]] = dict  # our tokens at each backend
        self._offer: KeyOffer | None = None
        self._wake, self._hurry = wake, hurry
        self._watched = self._changed = False
        self._recent, self._unsent = _PromptQueue(), _PromptQueue()

    def use_key(self, key_id: str | None, offer: KeyOffer | None) -> None:
        if key_id != self.key_id:
            self._recent, self._unsent = _PromptQueue(), _PromptQueue()
        if (key_id, offer) != (self.key_id, self._offer):
            self.key_id, self._offer = key_id, offer
            self.on_change()

    def watch(self, wanted: bool) -> None:
        self._watched = wanted
        if not wanted:
            self._unsent = _PromptQueue()

    def add(self, kind: Kind, placed: Placed) -> None:
        now = time.monotonic()
        self._recent.add(now, kind, placed)
        if self._watched:
            self._unsent.add(now, kind, placed)
            self.on_change()

    def on_change(self) -> None:
        if self._watched:
            self._changed = True
            self._wake()
            if self._unsent.entries:  # until peers know, they may send theirs to the same server
                self._hurry()

    def take_news(self, snapshot: bool) -> dict[str, Any] | None:
        """The fields of a `PromptNews`, if there is any."""
        if self.key_id is None or not (snapshot or self._changed):
            return None
        self._changed = False
        longest = heapq.nlargest(MAX_QUEUES, self.queued().items(), key=lambda item: item[1])
        news: dict[str, Any] = {
            "key_id": self.key_id,
            "queued": {name: min(n, MAX_QUEUED_TOKENS) for name, n in longest if n > 0},
        }
        if self._offer is not None:
            news["key"] = self._offer.model_dump()
        news |= self._unsent.take_piece()
        if self._unsent.entries:
            self.on_change()
        return news

    def recent_news(self) -> Iterator[dict[str, Any]]:
        """Our recent prompts up to this call, oldest first, in pieces for a new listener."""
        key_id, since, left = self.key_id, time.monotonic() - KEPT_FOR, _PromptQueue()
        for at, kind, placed in self._recent.entries:
            if at >= since:
                left.add(at, kind, placed)
        return ({"key_id": key_id, **piece} for piece in iter(left.take_piece, {}))
