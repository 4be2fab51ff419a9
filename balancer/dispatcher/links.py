"""Feedback links: the dispatcher dials each worker, so nobody can push a report at it."""

import asyncio
import logging
import statistics
import time
from collections import deque

import aiohttp
from pydantic import ValidationError

from balancer.dispatcher.dispatcher import Dispatcher
from balancer.dispatcher.proxy.backend import Backend
from balancer.headers import FEEDBACK_PATH, JOB_HEADER
from balancer.knowledge.report import Report
from balancer.wire import Message

PING_EVERY = 1.0
REDIAL_AFTER = 0.5
SILENCE = 5.0  # not even a pong: the link is dead
log = logging.getLogger("lagwise")


class Link:
    def __init__(
        self, dispatcher: Dispatcher, backend: Backend, session: aiohttp.ClientSession
    ) -> None:
        self._dispatcher = dispatcher
        self._backend = backend
        self._session = session
        self._round_trips: deque[float] = deque(maxlen=9)
        self._pinged_at = 0.0
        self._transit = 0.0
        self.tried = asyncio.Event()  # set once the first dial has worked or failed

    async def keep_open(self) -> None:
        backend = self._backend
        while True:
            try:
                await self._listen()
                cause = "closed"
            except (aiohttp.ClientError, OSError) as error:
                cause = str(error) or "timed out"
            if backend.linked or not self.tried.is_set():
                log.warning("%s: no acks (%s); counting responses instead", backend.url, cause)
                backend.linked = False
                self._dispatcher.count_own(backend)
            self.tried.set()
            await asyncio.sleep(REDIAL_AFTER)

    async def _listen(self) -> None:
        async with asyncio.timeout(SILENCE):
            socket = await self._session.ws_connect(
                self._backend.url + FEEDBACK_PATH,
                headers={JOB_HEADER: f"{self._dispatcher.name}/{self._backend.ticket}"},
                autoping=False,
                max_msg_size=65536,
                timeout=aiohttp.ClientWSTimeout(ws_receive=SILENCE, ws_close=0.2),
            )
        pinger = asyncio.create_task(self._ping(socket))
        try:
            async for frame in socket:
                if frame.type is aiohttp.WSMsgType.TEXT:
                    self._hear(frame.data)
                elif frame.type is aiohttp.WSMsgType.PONG:
                    self._round_trips.append(time.monotonic() - self._pinged_at)
                    self._transit = statistics.median_low(self._round_trips) / 2
        finally:
            pinger.cancel()
            await socket.close()

    async def _ping(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        try:
            while True:
                self._pinged_at = time.monotonic()
                await socket.ping()
                await asyncio.sleep(PING_EVERY)
        except ConnectionError:
            pass  # the reader sees it too

    def _hear(self, text: str) -> None:
        try:
            message = Message.model_validate_json(text)
        except ValidationError:
            return
        backend = self._backend
        if message.snapshot:
            backend.linked = True
            self.tried.set()
        elif not backend.linked:
            return
        # The message states its own age, and the link adds half a round trip: no clocks compared.
        age = message.age + self._transit
        if not message.snapshot:
            backend.ack_delay = age
        report = Report(
            backend.server,
            message.sequence,
            message.queue_length,
            message.admitted,
            age * self._dispatcher.clock.speedup,
        )
        report.snapshot, report.job, report.position = (
            message.snapshot,
            message.job,
            message.position,
        )
        self._dispatcher.hear(report)
