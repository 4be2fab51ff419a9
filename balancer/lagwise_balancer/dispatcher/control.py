"""Changes a running dispatcher. A change is checked whole, and then made without a pause."""

import asyncio
import logging
from collections.abc import Callable, Iterable

import aiohttp

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.dispatcher.config import DispatcherConfig, naming_pool
from lagwise_balancer.dispatcher.config_checks import check_pool
from lagwise_balancer.dispatcher.feedback.peers.peering import Peering
from lagwise_balancer.dispatcher.journal.writer import Journal
from lagwise_balancer.dispatcher.journals import new_journals
from lagwise_balancer.dispatcher.pool.checks import CheckPacer
from lagwise_balancer.dispatcher.pool.discovery import Discovery
from lagwise_balancer.dispatcher.pool.tasks import cancel_all
from lagwise_balancer.dispatcher.pool_control import PoolControl, Prepared
from lagwise_balancer.dispatcher.proxy.listener import Listener
from lagwise_balancer.dispatcher.proxy.router import build_router
from lagwise_balancer.dispatcher.proxy_options import read_options
from lagwise_balancer.policies.registry import own_classes
from lagwise_balancer.scenario.routes import DEFAULT_POOL

CLOSING_POLL = 0.25

log = logging.getLogger("lagwise")


class Control:
    def __init__(
        self, config: DispatcherConfig, listener: Listener, session: aiohttp.ClientSession
    ) -> None:
        """The listener was made for `config`, with a route that leads nowhere."""
        self.config = config  # as it was last read; each pool has its own, with later changes
        self.listener = listener
        self.pools: dict[str, PoolControl] = {}
        self.peers = Peering(session, config.siblings)
        self.own_classes = {*config.own_classes}  # the only ones that the API may name
        self.reloads = {"ok": 0, "failed": 0}
        self._session = session
        self._nowhere = listener.context.route
        self._removed: dict[str, PoolControl] = {}  # until their last requests have ended
        self._discovery = Discovery()
        self._pacer = CheckPacer()
        self._changing = asyncio.Lock()
        self._looking_up: asyncio.Task[None] | None = None
        self._closing: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Returns once the pools are ready for requests."""
        wanted = self.config.by_pool()
        await asyncio.gather(*map(self._discovery.look_up, wanted.values()))
        prepared = {}
        for name, config in wanted.items():
            with naming_pool(name):
                if config.dns_groups:
                    config = self._discovery.applied_to(config).with_policy(config.policy)
                prepared[name] = Prepared.anew(config)
        with new_journals([each.config for each in prepared.values()], False) as journals:
            self._apply(self.config, prepared, journals)
        self._looking_up = asyncio.create_task(self._keep_looking_up())
        await asyncio.gather(*(pool.ready() for pool in self.pools.values()))

    async def reload(self, config: DispatcherConfig) -> None:
        """Raises InputError, and changes nothing, if any part of `config` cannot be used."""
        if config.proxy.has_certificate != self.config.proxy.has_certificate:
            raise InputError("proxy.tls_cert: turning TLS on or off needs a restart")
        wanted = config.by_pool()
        await asyncio.gather(*map(self._discovery.look_up, wanted.values()))
        async with self._changing:
            known = self.pools | self._removed
            completed = await _completed(map(self._discovery.applied_to, wanted.values()))
            prepared = {
                name: _prepare(own, known.get(name))
                for name, own in zip(wanted, completed, strict=True)
            }
            new = [each.config for name, each in prepared.items() if name not in known]
            with new_journals(new, True) as journals:
                options = read_options(config)
            self.listener.use(options)
            self._apply(config, prepared, journals)

    async def change(
        self, pool: PoolControl, edit: Callable[[DispatcherConfig], DispatcherConfig]
    ) -> None:
        """The same, for an edit of one pool's policy or backends. Edits take effect in turn."""
        async with self._changing:
            if self.pools.get(pool.name) is not pool:
                raise InputError(f"a reload has removed the pool {pool.name}")
            if (config := edit(pool.config)) != pool.config:
                (config,) = await _completed([config])
                pool.apply(_prepare(config, pool))
                self._configure_peers()

    async def close(self) -> None:
        async with self._changing:  # or a removed pool could be left half closed
            await cancel_all(*filter(None, (self._looking_up, self._closing)))
        await self.peers.close()
        await asyncio.gather(*(pool.close() for pool in (self.pools | self._removed).values()))

    def _apply(
        self, config: DispatcherConfig, prepared: dict[str, Prepared], journals: dict[str, Journal]
    ) -> None:
        """A pool that returns with requests still in flight is the same one, with its counts."""
        known, pools = self.pools | self._removed, {}
        for name, each in prepared.items():
            self.own_classes.update(own_classes(each.config.policy))
            if name in known:
                pools[name] = known.pop(name)
                pools[name].apply(each)
            else:
                journal = journals.get(name)
                pools[name] = PoolControl(
                    each, journal, self.listener, self._session, self.peers, self._pacer
                )
        self.config, self.pools, self._removed = config, pools, known
        self._set_routes()
        self._configure_peers()
        if self._removed and (self._closing is None or self._closing.done()):
            self._closing = asyncio.create_task(self._close_removed())

    def _set_routes(self) -> None:
        context, routes = self.listener.context, self.config.routes
        named = {name: pool.route for name, pool in self.pools.items()}
        top_level = named.pop(DEFAULT_POOL, None)
        context.route = top_level or self._nowhere
        context.router = build_router(routes, named, top_level) if routes else None

    def _configure_peers(self) -> None:
        self.peers.configure(self.config, self.listener.context.options.backend_tls)

    async def _close_removed(self) -> None:
        while self._removed:
            await asyncio.sleep(CLOSING_POLL)
            async with self._changing:
                idle = [name for name, pool in self._removed.items() if not pool.is_busy()]
                await asyncio.gather(*(self._removed.pop(name).close() for name in idle))

    async def _keep_looking_up(self) -> None:
        while True:
            await asyncio.sleep(self.config.lookup_interval)
            named = [pool for pool in self.pools.values() if pool.config.dns_groups]
            await asyncio.gather(*map(self._look_up, named))

    async def _look_up(self, pool: PoolControl) -> None:
        await self._discovery.look_up(pool.config)
        try:
            await self.change(pool, self._discovery.applied_to)
        except InputError as error:
            log.error("the pool stays as it is: %s", error)


async def _completed(pools: Iterable[DispatcherConfig]) -> list[DispatcherConfig]:
    """Checked, and with their policies' tables, which are worked out off the event loop."""

    def complete(config: DispatcherConfig) -> DispatcherConfig:
        with naming_pool(config.pool_name):
            check_pool(config)
            return config.with_policy(config.policy)

    given = list(pools)
    return await asyncio.to_thread(lambda: [*map(complete, given)])


def _prepare(config: DispatcherConfig, pool: PoolControl | None) -> Prepared:
    with naming_pool(config.pool_name):
        return Prepared.anew(config) if pool is None else pool.prepare(config)
