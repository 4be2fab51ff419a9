"""Lets several processes behind one port share: among themselves, and as one peer to others."""

import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager

import aiohttp
from aiohttp import web

from lagwise_balancer.common.network import Address, listen
from lagwise_balancer.dispatcher.config import Siblings
from lagwise_balancer.dispatcher.feedback.dialling import Dialler
from lagwise_balancer.dispatcher.feedback.peers.link import Peer
from lagwise_balancer.dispatcher.feedback.peers.mesh import Mesh
from lagwise_balancer.dispatcher.feedback.peers.prompt_inbox import PromptInbox
from lagwise_balancer.dispatcher.feedback.peers.publisher import Publisher
from lagwise_balancer.protocol.peer_prompts import PromptNews
from lagwise_balancer.protocol.peers import LearnedSpeed, by_prefix
from lagwise_balancer.protocol.tokens import check_access


@contextmanager
def sibling_sockets(count: int) -> Iterator[list[Siblings]]:
    """For each of so many child processes. An address outlives the process that serves it."""
    key, group = secrets.token_hex(16), secrets.token_hex(8)
    with ExitStack() as stack:
        sockets, addresses = [], {}
        for number in range(count):
            listener, addresses[f"process {number + 1}"] = listen(Address("127.0.0.1", 0))
            sockets.append(stack.enter_context(listener))
        yield [
            Siblings(group=group, key=key, socket=listener.fileno(), name=name, everyone=addresses)
            for listener, name in zip(sockets, addresses, strict=True)
        ]


@asynccontextmanager
async def serving_siblings(siblings: Siblings, publisher: Publisher) -> AsyncIterator[None]:
    async def handle(request: web.BaseRequest) -> web.StreamResponse:
        check_access(request, siblings.key)
        return await publisher.serve(request)

    runner = web.ServerRunner(web.Server(handle, access_log=None), shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, socket.socket(fileno=siblings.socket)).start()
        yield
    finally:
        await publisher.close()  # or its links would hold up the end
        await runner.cleanup()


class GroupCounts:
    """The leader's sum of its processes' counts. It listens to them only while a peer listens."""

    def __init__(self, siblings: Siblings, session: aiohttp.ClientSession) -> None:
        self.publisher = Publisher(siblings.group, self)
        self._members = [
            Peer(name, each, siblings.key, True) for name, each in siblings.everyone.items()
        ]
        self._dialler = Dialler(session)
        self._outbox = outbox = self.publisher.prompts
        inbox = PromptInbox(self._follow_key, lambda _: outbox.on_change(), outbox.add)
        outbox.queued = lambda: inbox.totals
        self._mesh = Mesh(siblings.group, self._dialler, self._on_totals, self._on_speeds, inbox)
        self._unused_tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._changes: dict[str, int] = {}
        self._speeds: dict[str, dict[str, LearnedSpeed]] = {}  # by process

    async def close(self) -> None:
        await self.publisher.close()
        await self._mesh.close()
        await self._dialler.close()

    def watch(self, wanted: bool) -> None:
        self._mesh.listen_to(self._members if wanted else [], self._unused_tls)
        if not wanted:
            self._speeds = {}
            self._outbox.use_key(None, None)  # the processes will tell their recent prompts again

    def take_changes(self) -> dict[str, int]:
        changes, self._changes = self._changes, {}
        return changes

    def busy(self) -> dict[str, int]:
        return self._mesh.totals

    def speeds(self) -> dict[str, LearnedSpeed]:
        """For each pool, those of the process that has seen the most of it."""
        views: dict[str, list[dict[str, LearnedSpeed]]] = {}
        for speeds in self._speeds.values():
            for prefix, own in by_prefix(speeds).items():
                views.setdefault(prefix, []).append(own)
        best = (max(each, key=_evidence) for each in views.values())
        return {name: speed for speeds in best for name, speed in speeds.items()}

    def _on_totals(self, _: str, totals: dict[str, int], age: float | None) -> None:
        self._changes |= totals
        self.publisher.on_change(2 * (age or 0.0))  # a listener halves a message's age

    def _on_speeds(self, process: str, speeds: dict[str, LearnedSpeed]) -> None:
        is_first, self._speeds[process] = process not in self._speeds, speeds
        if is_first:
            self.publisher.send_everything()

    def _follow_key(self, _: str, news: PromptNews) -> bool:
        """The processes agree on their key, except for a moment when it changes."""
        if news.queued is not None:  # or else it is a piece of earlier prompts, with no offer
            self._outbox.use_key(news.key_id, news.key)
        return news.key_id == self._outbox.key_id


def _evidence(speeds: dict[str, LearnedSpeed]) -> float:
    return sum(precision for _, precision in speeds.values())
