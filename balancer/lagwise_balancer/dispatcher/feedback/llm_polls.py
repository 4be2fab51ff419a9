"""With no setting, polls the servers of a pool that routes by prompt, if they have gauges."""

import asyncio
import ssl
import time

import aiohttp

from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.feedback.polls import PageChannel
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.model.prompts import POLL_INTERVAL, cache_size
from lagwise_balancer.model.report import polled
from lagwise_balancer.protocol.llm_gauges import LlmGauges, read_llm_gauges

INTERVAL = POLL_INTERVAL  # real seconds
BACKOFF = 4.0  # after a poll that gave no count
MAX_INTERVAL = 60.0


class LlmPollChannel(PageChannel):
    """Where `feedback.source` reads gauges itself, this reads only the size of the cache."""

    def configure(self, config: DispatcherConfig, tls: ssl.SSLContext) -> None:
        super().configure(config, tls)
        wanted = self.pool.learns_of_prompts()
        for backend in self.pool.backends:
            if wanted and backend not in self.tasks:
                self.tasks.start(backend, self._keep_polling(backend))
            elif not wanted and backend in self.tasks:
                self.remove(backend)
                backend.feedback.polled = False

    async def _keep_polling(self, backend: Backend) -> None:
        interval, told_size = INTERVAL, None
        await self._wait_for_turn(backend, interval)
        while True:
            began, own, ticket = time.monotonic(), backend.in_flight, backend.feedback.ticket
            requests, size = await self._read(backend)
            if size is not None and size != told_size:
                told_size = size
                self.pool.on_prompt_report(cache_size(backend.server, size), time.monotonic())
            if self._config.system.feedback.reads_gauges:
                requests = None
            else:
                backend.feedback.polled = requests is not None
            if requests is not None:
                # Any request of ours that was open during the poll may be in the reading.
                self._deliver(backend, requests, own + backend.feedback.ticket - ticket, began)
            # A server can take minutes to load its model, and may well have gauges then.
            has_none = requests is None and backend.health.up
            interval = min(interval * BACKOFF, MAX_INTERVAL) if has_none else INTERVAL
            await asyncio.sleep(interval)

    async def _read(self, backend: Backend) -> LlmGauges:
        try:
            async with asyncio.timeout(self._config.health.timeout):
                return read_llm_gauges(await self._fetch(backend))
        except (aiohttp.ClientError, OSError, ValueError):  # nobody asked for it, so no warning
            return LlmGauges(None, None)

    def _deliver(self, backend: Backend, requests: int, own: int, began: float) -> None:
        now = time.monotonic()
        report = polled(backend.server, requests, own, backend.feedback.ticket)
        report.age = (now - began) / 2 * self._config.speedup
        self.pool.on_report(report, now)
