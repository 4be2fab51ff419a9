"""Joins a pool to its peers: their counts go to its picker, and its counts go to them."""

import logging
import ssl
import time
from collections.abc import Mapping

import aiohttp

from lagwise_balancer.admission.gate import Gate
from lagwise_balancer.dispatcher.config import DispatcherConfig
from lagwise_balancer.dispatcher.feedback.channel import Channel
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.leasing import LeasingPool
from lagwise_balancer.estimators.auto.learned import Learned
from lagwise_balancer.protocol.peers import LearnedSpeed

log = logging.getLogger("lagwise")


class PeerChannel(Channel):
    """Among peers, a backend's name starts with its pool's `prefix`."""

    def __init__(
        self,
        leasing: LeasingPool,
        session: aiohttp.ClientSession,
        prefix: str,
        totals: Mapping[str, int],
    ) -> None:
        super().__init__(leasing, session)
        self.prefix = prefix
        self.servers: dict[str, int] = {}  # by those names
        self._totals = totals  # which the mesh keeps up to date
        self._told: set[Backend] = set()  # those whose peers' counts the picker has
        self._listeners: tuple[bool, Gate | None] = False, None

    def configure(self, config: DispatcherConfig, tls: ssl.SSLContext) -> None:
        pool, prefix, totals = self.pool, self.prefix, self._totals
        self.servers = {prefix + backend.name: backend.server for backend in pool.backends}
        if (listeners := (pool.picker.hears_peers, pool.gate)) != self._listeners:
            self._listeners, self._told = listeners, set()
        untold = [prefix + backend.name for backend in pool.backends if backend not in self._told]
        self._told = set(pool.backends if pool.uses_peers() else ())
        self.on_totals("", {name: totals[name] for name in untold if name in totals}, None)
        if config.peers and config.system.has_peers and not pool.uses_peers():
            key = f"pools.{config.pool_name}.policy" if prefix else "policy"
            log.warning("%s: %s ignores the peers' counts; auto uses them", key, config.policy.name)

    def remove(self, backend: Backend) -> None:
        self._told.discard(backend)

    def busy(self) -> dict[str, int]:
        backends = self.pool.backends
        return {self.prefix + each.name: each.in_flight for each in backends if each.in_flight}

    def speeds(self) -> dict[str, LearnedSpeed]:
        return {
            self.prefix + backend.name: each.speeds.for_peers(each.speed)
            for backend, each in zip(self.pool.backends, self.pool.picker.estimates, strict=False)
            if isinstance(each, Learned) and each.speed.weight > 0.0
        }

    def on_totals(self, peer: str, totals: dict[str, int], age: float | None) -> None:
        servers = self.servers
        jobs = [(servers[name], total) for name, total in totals.items() if name in servers]
        # An estimate of prompts keeps the peers' counts through a reload that removes the peers.
        if jobs and (self.pool.uses_peers() or self.pool.learns_of_prompts()):
            self.pool.on_peers(peer, jobs, age, time.monotonic())

    def on_speeds(self, peer: str, speeds: dict[str, LearnedSpeed]) -> None:
        for name, (offset, precision) in speeds.items():
            if name in self.servers:
                self.pool.on_peer_speed(peer, self.servers[name], offset, precision)
