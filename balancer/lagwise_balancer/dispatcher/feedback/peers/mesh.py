"""Our links to all peers, and the sum of their counts for each backend."""

import asyncio
import ssl
from collections.abc import Callable, Iterable
from functools import partial

from lagwise_balancer.dispatcher.feedback.dialling import Dialler
from lagwise_balancer.dispatcher.feedback.peers.delay_line import DelayLine
from lagwise_balancer.dispatcher.feedback.peers.link import Peer, PeerLink
from lagwise_balancer.dispatcher.feedback.peers.prompt_inbox import PromptInbox
from lagwise_balancer.dispatcher.pool.tasks import cancel_all
from lagwise_balancer.protocol.peers import FORMAT, MAX_BACKENDS, LearnedSpeed, PeerMessage

_NOTHING_IN_FLIGHT = PeerMessage(format=FORMAT, sequence=0, age=0.0, jobs={}, replica="any")

# The peer's name, the new totals that have changed, and their age. A lost peer gives no age.
OnTotals = Callable[[str, dict[str, int], float | None], None]
OnSpeeds = Callable[[str, dict[str, LearnedSpeed]], None]


class Mesh:
    """Invariant: `totals` is the sum of `counts` over the links, and neither holds a zero."""

    def __init__(
        self,
        replica: str,
        dialler: Dialler,
        on_totals: OnTotals,
        on_speeds: OnSpeeds,
        inbox: PromptInbox | None = None,
    ) -> None:
        self.links: dict[str, PeerLink] = {}
        self.counts: dict[PeerLink, dict[str, int]] = {}
        self.totals: dict[str, int] = {}
        self.delay_line = DelayLine()
        self._replica = replica
        self._dialler = dialler
        self._on_totals = on_totals
        self._on_speeds = on_speeds
        self._inbox = inbox
        self._tasks: dict[PeerLink, asyncio.Task[None]] = {}

    def listen_to(self, peers: Iterable[Peer], tls: ssl.SSLContext) -> None:
        """These and no others."""
        wanted = {peer.name: peer for peer in peers}
        for name in [name for name in self.links if name not in wanted]:
            link = self.links.pop(name)
            if link in self._tasks:
                self._tasks[link].cancel()
            self.on_lost(link)
            del self.counts[link]
        for name, peer in wanted.items():
            if name not in self.links:
                link = self.links[name] = PeerLink(peer, self, self._dialler, tls)
                self.counts[link] = {}
                self._tasks[link] = task = asyncio.create_task(link.keep_open())
                task.add_done_callback(partial(self._forget_task, link))
            self.links[name].peer, self.links[name].tls = peer, tls

    async def close(self) -> None:
        await cancel_all(*self._tasks.values())
        self.delay_line.close()

    def role_of(self, replica: str) -> str:
        if replica == self._replica:
            return "self"
        return "duplicate" if any(each.replica == replica for each in self.links.values()) else "up"

    def on_message(self, link: PeerLink, message: PeerMessage, transit: float) -> None:
        # Between two batches, a count is on average half as late as the oldest change in one.
        age = transit + message.age / 2
        if self.delay_line.delay is None:
            self._take(link, message, age)
        else:
            self.delay_line.hold(link, lambda held: self._take(link, message, age + held))

    def on_lost(self, link: PeerLink) -> None:
        self.delay_line.discard(link)
        self._take(link, _NOTHING_IN_FLIGHT, None)

    def _take(self, link: PeerLink, message: PeerMessage, age: float | None) -> None:
        counts = self.counts.get(link)
        if counts is None:  # it has been removed
            return
        totals, changed = self.totals, {}
        stated = message.all_jobs()
        if message.replica is not None:
            stated = dict.fromkeys(counts, 0) | stated
        for name, jobs in stated.items():
            before = counts.get(name, 0)
            if jobs != before and (before or len(counts) < MAX_BACKENDS):
                counts[name] = jobs
                changed[name] = totals[name] = totals.get(name, 0) + jobs - before
                if not jobs:
                    del counts[name]
                    if not totals[name]:
                        del totals[name]
        if self._inbox is not None:  # before the counts, which may release a held request
            self._inbox.take(link.peer.name, link.prompts, message.llm, message.replica is not None)
        if changed:
            self._on_totals(link.peer.name, changed, age)
        if speeds := message.all_speeds():
            self._on_speeds(link.peer.name, speeds)

    def _forget_task(self, link: PeerLink, _: asyncio.Task[None]) -> None:
        del self._tasks[link]
