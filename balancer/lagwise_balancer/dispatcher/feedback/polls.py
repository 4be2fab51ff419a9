"""Reads each backend's queue from its Prometheus page, at intervals."""

import asyncio
import logging
import ssl
import time
from collections import Counter
from dataclasses import replace

import aiohttp

from lagwise_balancer.common.network import Address, describe_error
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.feedback.channel import Channel
from lagwise_balancer.dispatcher.feedback.metrics_page import fetch_page
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.checks import CHECK_SPACING
from lagwise_balancer.model.report import Report, polled
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.protocol.gauges import from_prometheus

MIN_INTERVAL = 0.01  # real seconds
MAX_POLLED_TOGETHER = 64  # backends

log = logging.getLogger("lagwise")


class PageChannel(Channel):
    """A channel that reads the backends' Prometheus pages."""

    def configure(self, config: DispatcherConfig, tls: ssl.SSLContext) -> None:
        self._config, self._tls = config, tls
        self._backends_at = Counter(self._page_address(each).url for each in self.pool.backends)

    async def _wait_for_turn(self, backend: Backend, interval: float) -> None:
        """Before its first poll. A large pool's polls all at once would hold up the requests."""
        if len(self.pool.backends) > MAX_POLLED_TOGETHER:
            await asyncio.sleep(backend.server * CHECK_SPACING % interval)

    def _page_address(self, backend: Backend) -> Address:
        address, config = backend.address, self._config
        port = config.gauge_ports.get(address.authority, config.gauge_port)
        return replace(address, port=port or address.port)

    async def _fetch(self, backend: Backend) -> bytes:
        address, config = self._page_address(backend), self._config
        if address != backend.address and self._backends_at[address.url] > 1:
            raise ValueError(
                f"another backend's page is also at {address}; give each server its own poll_port"
            )
        return await fetch_page(
            self.session, address, config.gauge_path, config.gauge_token, self._tls
        )


class PollChannel(PageChannel):
    def configure(self, config: DispatcherConfig, tls: ssl.SSLContext) -> None:
        super().configure(config, tls)
        for backend in self.pool.backends:
            if config.system.feedback.polls and backend not in self.tasks:
                self.tasks.start(backend, self._keep_polling(backend))
            elif not config.system.feedback.polls and backend in self.tasks:
                self.remove(backend)
                backend.feedback.polled = False

    async def _keep_polling(self, backend: Backend) -> None:
        rng, last_fault = Rng(self._config.seed, f"poll delays of {backend.server}"), ""
        await self._wait_for_turn(backend, self._interval())
        while True:
            began = time.monotonic()
            fault = await self._poll(backend, rng)
            if fault and fault != last_fault:
                log.warning("%s: cannot be polled: %s", backend.url, fault)
            last_fault = fault
            # In steps, since a reload may shorten the interval.
            while (left := began + self._interval() - time.monotonic()) > 0:  # noqa: ASYNC110
                await asyncio.sleep(min(left, 1.0))

    def _interval(self) -> float:
        return max(MIN_INTERVAL, self._config.system.poll_interval / self._config.speedup)

    async def _poll(self, backend: Backend, rng: Rng) -> str:
        """Returns what went wrong, if anything did."""
        config, began = self._config, time.monotonic()
        try:
            async with asyncio.timeout(config.health.timeout):
                jobs, fault = from_prometheus(await self._fetch(backend), config.gauges), ""
        except (aiohttp.ClientError, OSError, ValueError) as error:
            jobs, fault = backend.in_flight, describe_error(error)  # fall back on our own count
        backend.feedback.polled = not fault
        report = polled(backend.server, jobs, backend.in_flight, backend.feedback.ticket)
        read_at = (began + time.monotonic()) / 2
        # A scenario's delay stands for a gauge that lags.
        delays = self._config.system.delays_of(backend.server)
        # No needless draws: after some hours of them, each backend's `Rng` would take 25 kB more.
        delay = delays[int(rng.uniform() * len(delays)) if len(delays) > 1 else 0] / config.speedup
        asyncio.get_running_loop().call_later(delay, self._deliver, backend, report, read_at)
        return fault

    def _deliver(self, backend: Backend, report: Report, read_at: float) -> None:
        if backend in self.tasks:
            now = time.monotonic()
            report.server, report.age = backend.server, (now - read_at) * self._config.speedup
            self.pool.on_report(report, now)
