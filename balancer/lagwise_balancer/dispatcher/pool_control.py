"""One running pool, with its checks, feedback channels and journal, and the changes to it."""

import asyncio
import contextlib
import logging
import time
from typing import NamedTuple

import aiohttp

from lagwise_balancer.common.clock import Clock
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.feedback.channels import make_channels
from lagwise_balancer.dispatcher.feedback.peers.peering import Peering
from lagwise_balancer.dispatcher.journal.writer import Journal
from lagwise_balancer.dispatcher.key_warning import key_warning
from lagwise_balancer.dispatcher.model_polls import ModelPolls
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.checks import CheckPacer, HealthChecker
from lagwise_balancer.dispatcher.pool.leasing import LeasingPool
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.dispatcher.proxy.listener import Listener
from lagwise_balancer.dispatcher.proxy.retry_budget import RetryBudget
from lagwise_balancer.dispatcher.proxy.route import Route
from lagwise_balancer.policies.picker import Picker
from lagwise_balancer.policies.registry import build_picker
from lagwise_balancer.scenario.routes import DEFAULT_POOL

MAX_WAIT_FOR_CHECKS = 5.0  # at the start, so that the first requests have the whole pool

log = logging.getLogger("lagwise")


class Prepared(NamedTuple):
    """A pool's new settings, with all that could fail already done."""

    config: DispatcherConfig
    picker: Picker

    @classmethod
    def anew(cls, config: DispatcherConfig) -> "Prepared":
        return cls(config, build_picker(config.policy, config.system, config.seed))


class PoolControl:
    def __init__(
        self,
        prepared: Prepared,
        journal: Journal | None,
        listener: Listener,
        session: aiohttp.ClientSession,
        peering: Peering,
        pacer: CheckPacer,
    ) -> None:
        self.config = config = prepared.config
        self.name = config.pool_name
        self.pool = BackendPool(prepared.picker, Clock(config.speedup), journal)
        self._leasing = leasing = LeasingPool(self.pool)
        self.supervisor = leasing.supervisor
        self.holder = leasing.holder
        self._context = listener.context
        self._connections = listener.connections
        # Requests that are refused before they reach any pool count with the top-level one.
        is_top_level = self.name == DEFAULT_POOL
        self.counters = (
            self._context.counters if is_top_level else ProxyCounters(config.service_time)
        )
        self.route = Route(leasing, RetryBudget(), self.counters)
        self._checker = HealthChecker(self.supervisor, session, pacer)
        self._peering = peering
        self._peers = peering.join(self.name, leasing)
        self._channels = [
            *make_channels(leasing, session),
            ModelPolls(leasing, session),
            self._peers,
        ]
        self._leaving: list[Backend] = []
        self._key_warning: str | None = None
        self.pool.backends = [Backend(address, config.health) for address in config.backends]
        self._configure_parts()
        # A process that replaces another starts as the admin API left that one.
        for backend in self.pool.backends:
            backend.draining = str(backend.address) in config.draining
        self.supervisor.update_rotation()

    async def ready(self) -> None:
        for channel in self._channels:
            await channel.ready()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(MAX_WAIT_FOR_CHECKS):
                while self.supervisor.awaits_first_checks:
                    await self.supervisor.next_update()

    def is_busy(self) -> bool:
        """Whether a request may still need its checks or its feedback. An idle stream does not."""
        pool = self.pool
        held = pool.gate is not None and pool.gate.queue.length > 0
        sent = any(backend.in_flight for backend in [*pool.backends, *self._leaving])
        return held or sent or self.supervisor.awaits_first_checks

    async def close(self) -> None:
        self._peering.leave(self._peers)
        for backend in self.pool.backends:
            self._connections.retire(backend)
        try:
            await asyncio.gather(self._checker.close(), *(each.close() for each in self._channels))
        finally:
            journal, self.pool.journal = self.pool.journal, None
            if journal is not None:
                journal.close()

    def prepare(self, config: DispatcherConfig) -> Prepared:
        """With the present picker, if that will do."""
        keys = ("policy", "system", "backends")
        if all(getattr(config, key) == getattr(self.config, key) for key in keys):
            return Prepared(config, self.pool.picker)
        return Prepared.anew(config)

    def apply(self, prepared: Prepared) -> None:
        pool, (config, picker) = self.pool, prepared
        self.config = config
        joined = []
        if picker is not pool.picker:
            backends = self._match_backends(config)
            earlier = [backend.server if backend.server >= 0 else None for backend in backends]
            joined = [backend for backend in backends if backend.server < 0]
            at = pool.now()
            picker.inherit(pool.picker, earlier, at)
            if pool.journal is not None:
                pool.journal.change(at, config.policy, config.system, earlier)
            pool.picker, pool.backends = picker, backends
        for backend in joined:
            backend.health.warming_since = time.monotonic()
        self._configure_parts()
        for backend in joined:
            pool.count_own(backend, time.monotonic())

    def _match_backends(self, config: DispatcherConfig) -> list[Backend]:
        """A backend that returns with requests still in flight is the same one, with its count."""
        known = [*(each for each in self._leaving if each.open_requests()), *self.pool.backends]
        by_address = {backend.address: backend for backend in known}
        backends = [
            by_address.pop(address) if address in by_address else Backend(address, config.health)
            for address in config.backends
        ]
        self._leaving = list(by_address.values())
        for backend in self._leaving:
            self._checker.remove(backend)
            for channel in self._channels:
                channel.remove(backend)
            backend.leave()
            self._connections.retire(backend)
        return backends

    def _configure_parts(self) -> None:
        config, pool, proxy = self.config, self.pool, self._context
        warned, self._key_warning = self._key_warning, key_warning(config)
        if self._key_warning not in (None, warned):
            log.warning("%s", self._key_warning)
        self.counters.by_value.configure(config.system)
        pool.mean_size = config.system.mean_size
        pool.sees_completions = config.mode == "proxy"
        pool.prompt_statistics.keep_for(pool.backends if pool.picker.reads_prompts else [])
        earlier = [each.server if each.server >= 0 else None for each in pool.backends]
        self.holder.configure(config.system, earlier, config.proxy.response_timeout)
        pool.on_room = None  # until every part has the new pool
        for server, backend in enumerate(pool.backends):
            backend.join(server, config.system.server(server), config.health)
        self._leasing.use_cookie(config.sticky, self.name, config.system.server_names)
        self._checker.configure(proxy.options.backend_tls, proxy.options.negotiating_tls)
        for channel in self._channels:
            channel.configure(config, proxy.options.backend_tls)
        self.supervisor.update_rotation()
        self.holder.move()
        self.holder.close_unused_gate(config.system)
