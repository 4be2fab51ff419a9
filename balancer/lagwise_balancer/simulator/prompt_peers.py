"""Dispatchers that tell each other of their prompts and their queued tokens, simulated."""

from collections import deque
from typing import final

from mypy_extensions import i64, mypyc_attr

from lagwise_balancer.model.distributions import Distribution
from lagwise_balancer.model.event_heap import EventHeap
from lagwise_balancer.model.prompts import peer_prompt, peer_queue
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.policies.picker import Picker


@final
@mypyc_attr(acyclic=True)
class PromptNews:
    def __init__(self, server: i64, queued: i64, blocks: list[int]) -> None:
        self.server = server
        self.queued = queued
        self.blocks = blocks


@final
class SimulatedPromptPeers:
    """Messages travel as in `SimulatedPeers`, which carries the counts of requests."""

    def __init__(self, pickers: list[Picker], delay: Distribution, seed: int) -> None:
        self.pickers = pickers
        self.delay = delay
        self.rng = Rng(seed, "peer prompt delays")
        # The heap keeps no order among equal times, so it only says whose message is next.
        self.senders: EventHeap[int] = EventHeap()
        self.messages: list[deque[PromptNews]] = [deque() for _ in pickers]
        self.last_due = [0.0] * len(pickers)
        # For each server: the queued tokens that each sender was last heard to have.
        self.heard = [[0] * len(pickers) for _ in pickers[0].estimates]

    def send(self, sender: i64, server: i64, blocks: list[int], now: float) -> None:
        """After the sender's queue there has changed. `blocks` are those of a new prompt."""
        due = self.last_due[sender] = max(now + self.delay.draw(self.rng), self.last_due[sender])
        queued = self.pickers[sender].queued_tokens(server, now)
        self.messages[sender].append(PromptNews(server, queued, blocks))
        self.senders.add(sender, due)

    def deliver_next(self) -> None:
        now = self.senders.next_due
        sender = self.senders.pop()
        news = self.messages[sender].popleft()
        heard = self.heard[news.server]
        heard[sender] = news.queued
        total = sum(heard)
        for listener, picker in enumerate(self.pickers):
            if listener != sender:
                if news.blocks:
                    picker.on_prompt_report(peer_prompt(news.server, news.blocks), now)
                picker.on_prompt_report(peer_queue(news.server, total - heard[listener]), now)
