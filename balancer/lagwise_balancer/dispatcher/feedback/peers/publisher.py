"""Sends our counts to the replicas that have dialled us: at once, or in batches when busy."""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from aiohttp import WSCloseCode, web

from lagwise_balancer.dispatcher.feedback.peers.pacing import Pacer, UrgentPacer
from lagwise_balancer.dispatcher.feedback.peers.prompt_outbox import PromptOutbox
from lagwise_balancer.dispatcher.pool.tasks import cancel_all
from lagwise_balancer.protocol.peer_prompts import CATCH_UP_HEADER
from lagwise_balancer.protocol.peers import (
    HEARTBEAT_INTERVAL,
    MAX_AGE,
    MAX_BACKENDS,
    MAX_MESSAGE_BYTES,
    LearnedSpeed,
    encode_changes,
    encode_snapshot,
)
from lagwise_balancer.protocol.websockets import accept

MAX_LISTENERS = 512  # so many still get a message in each heartbeat interval
SPEEDS_INTERVAL = 5.0
LISTENER_TIMEOUT = 5.0  # without a ping
CATCH_UP_INTERVAL = 0.1  # between the pieces of our recent prompts
MAX_PROMPT_BACKLOG = 2**20  # bytes that wait for one listener


class Counts(Protocol):
    """What is published. Backends are named as HOST:PORT, or as POOL/HOST:PORT."""

    def watch(self, wanted: bool) -> None:
        """While it is wanted, a change must lead to a call of `Publisher.on_change`."""

    def take_changes(self) -> dict[str, int]:
        """The requests in flight at each backend whose count has changed since the last call."""

    def busy(self) -> dict[str, int]: ...

    def speeds(self) -> dict[str, LearnedSpeed]: ...


class Publisher:
    def __init__(self, replica: str, counts: Counts) -> None:
        self.replica = replica
        self.messages = 0
        self.bytes = 0
        self.prompts = PromptOutbox(self.on_change, self._hurry)
        self._counts = counts
        self._listeners: dict[web.WebSocketResponse, asyncio.Transport] = {}
        self._sending: asyncio.Task[None] | None = None
        self._due = asyncio.Event()
        self._pause_over = asyncio.Event()
        self._urgent_pacer = UrgentPacer()
        self._hurried = False
        self._sequence = 0
        self._changed_at: float | None = None  # of the oldest change that has not been sent
        self._snapshot_due = True
        self._speeds_at = 0.0  # when they are next due
        self._heartbeat: asyncio.TimerHandle | None = None
        self._closed = False

    def on_change(self, age: float = 0.0) -> None:
        if self._changed_at is None:
            self._changed_at = time.monotonic() - age
            self._due.set()

    def send_everything(self) -> None:
        self._speeds_at = 0.0
        self._send_snapshot()

    async def serve(self, request: web.BaseRequest) -> web.StreamResponse:
        """One listener's link. Whatever it sends, other than pings, ends the link."""
        if len(self._listeners) >= MAX_LISTENERS or self._closed:
            raise web.HTTPServiceUnavailable(text=f"at most {MAX_LISTENERS} peers may listen\n")
        link = web.WebSocketResponse(
            compress=False, timeout=0.2, receive_timeout=LISTENER_TIMEOUT, max_msg_size=256
        )
        transport = await accept(link, request)
        transport.set_write_buffer_limits(2 * MAX_MESSAGE_BYTES)  # so that no send ever waits
        self._listeners[link] = transport
        self._counts.watch(True)
        self.prompts.watch(True)
        self._sending = self._sending or asyncio.create_task(self._keep_sending())
        self.send_everything()
        recent = self.prompts.recent_news() if CATCH_UP_HEADER in request.headers else iter(())
        catching_up = asyncio.create_task(self._catch_up(link, recent))
        try:
            await link.receive()
        except (TimeoutError, ConnectionError):  # the second from a pong, after a stall of ours
            transport.abort()
        finally:
            catching_up.cancel()
            del self._listeners[link]
            self.prompts.watch(bool(self._listeners))
            self._counts.watch(bool(self._listeners))
        return link

    async def close(self) -> None:
        self._closed = True
        if self._sending is not None:
            await cancel_all(self._sending)
        if self._heartbeat is not None:
            self._heartbeat.cancel()
        goodbyes = (link.close(code=WSCloseCode.GOING_AWAY) for link in self._listeners)
        await asyncio.gather(*goodbyes)

    def _hurry(self) -> None:
        """Lets the next batch go out of turn."""
        if not self._hurried and self._urgent_pacer.admits(len(self._listeners), time.monotonic()):
            self._hurried = True
            self._pause_over.set()

    async def _pause(self, seconds: float) -> None:
        self._pause_over.clear()
        timer = asyncio.get_running_loop().call_later(seconds, self._pause_over.set)
        try:
            await self._pause_over.wait()
        finally:
            timer.cancel()

    async def _keep_sending(self) -> None:
        pacer = Pacer()
        while True:
            await self._due.wait()
            if not self._hurried and (wait := pacer.allowed_at - time.monotonic()) > 0:
                await self._pause(wait)
            self._due.clear()
            now, hurried, self._hurried = time.monotonic(), self._hurried, False
            if not self._listeners:
                self._changed_at = None
            elif text := self._next_message(now):
                if not hurried:
                    pacer.on_batch(len(self._listeners), now, time.process_time())
                await self._send(text, [*self._listeners])

    async def _catch_up(
        self, link: web.WebSocketResponse, pieces: Iterator[dict[str, Any]]
    ) -> None:
        for news in pieces:
            while self._snapshot_due:  # noqa: ASYNC110 (a link must start with a snapshot)
                await asyncio.sleep(CATCH_UP_INTERVAL / 10)
            self._sequence += 1
            await self._send(encode_changes(self._sequence, 0.0, {}, news), [link])
            await asyncio.sleep(CATCH_UP_INTERVAL)

    def _next_message(self, now: float) -> str | None:
        age = 0.0 if self._changed_at is None else min(now - self._changed_at, MAX_AGE)
        changes, self._changed_at = self._counts.take_changes(), None
        if not self._snapshot_due and len(changes) <= MAX_BACKENDS:
            news = self.prompts.take_news(False)
            if not changes and news is None:
                return None
            self._sequence += 1
            return encode_changes(self._sequence, age, changes, news)
        self._sequence += 1
        self._snapshot_due, speeds = False, {}
        if self._heartbeat is not None:
            self._heartbeat.cancel()
        loop = asyncio.get_running_loop()
        self._heartbeat = loop.call_later(HEARTBEAT_INTERVAL, self._send_snapshot)
        if now >= self._speeds_at:
            self._speeds_at, speeds = now + SPEEDS_INTERVAL, self._counts.speeds()
        busy, news = self._counts.busy(), self.prompts.take_news(True)
        return encode_snapshot(self._sequence, age, busy, self.replica, speeds, news)

    def _send_snapshot(self) -> None:
        self._snapshot_due = True
        self._due.set()

    async def _send(self, text: str, links: Iterable[web.WebSocketResponse]) -> None:
        # A listener that has fallen behind is skipped. The next snapshot puts its counts right, but
        # does not repeat prompts, so with those it may fall further behind.
        backlog = 0 if self.prompts.key_id is None else MAX_PROMPT_BACKLOG
        for link in links:
            transport = self._listeners.get(link)
            if transport is None or transport.is_closing():
                continue
            if transport.get_write_buffer_size() <= backlog:
                with contextlib.suppress(ConnectionError):
                    await link.send_str(text)
                    self.messages += 1
                    self.bytes += len(text)
