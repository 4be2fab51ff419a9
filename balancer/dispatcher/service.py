"""Puts a running dispatcher together."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace

import aiohttp
from aiohttp import web

from balancer.clock import Clock
from balancer.dispatcher.admin import admin_app
from balancer.dispatcher.config import DispatcherConfig
from balancer.dispatcher.control import Control, read_options
from balancer.dispatcher.counters import Counters
from balancer.dispatcher.discovery import Discovery
from balancer.dispatcher.dispatcher import Dispatcher
from balancer.dispatcher.journal import Journal
from balancer.dispatcher.proxy.listener import Listener
from balancer.errors import InputError
from balancer.monitoring import LoopLag
from balancer.network import listen
from balancer.policies.registry import build_router
from balancer.running import Running

log = logging.getLogger("lagwise")


@asynccontextmanager
async def dispatch(
    config: DispatcherConfig, read_again: Callable[[], DispatcherConfig] | None = None
) -> AsyncIterator[Running]:
    """Runs the dispatcher. Its addresses are those of the proxy and of the admin port."""
    config.check()
    discovery = Discovery()
    await discovery.look_up(config)
    if config.named:
        config = discovery.applied_to(config).with_policy(config.policy)
    router = build_router(config.policy, config.system, config.seed)
    options = read_options(config)
    async with AsyncExitStack() as stack:
        proxy_socket, proxy_address = listen(config.listen)
        stack.enter_context(proxy_socket)
        admin_socket, admin_address = listen(config.admin)
        stack.enter_context(admin_socket)
        journal = None
        if config.journal is not None:
            journal = Journal(config.journal, config.policy, config.system, config.seed)
            stack.callback(journal.close)

        dispatcher = Dispatcher(router, Clock(config.speedup), journal)
        listener = Listener(dispatcher, options, Counters(config.service_time))
        session = await stack.enter_async_context(_session())
        control = Control(config, listener, session, discovery)
        stack.push_async_callback(control.close)
        await control.linked()

        lag = stack.enter_context(closing(LoopLag()))
        runner = web.AppRunner(admin_app(control, lag), access_log=None, shutdown_timeout=1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, admin_socket).start()
        await listener.open(proxy_socket)
        stack.push_async_callback(listener.close)

        yield Running(
            [replace(proxy_address, secure=options.listener_tls is not None), admin_address],
            listener.drain,
            None if read_again is None else lambda: _reload(control, read_again),
        )


def _session() -> aiohttp.ClientSession:
    """For health checks and links. Each check is a new connection, to a name looked up anew."""
    connector = aiohttp.TCPConnector(limit=0, force_close=True, use_dns_cache=False)
    return aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar())


async def _reload(control: Control, read_again: Callable[[], DispatcherConfig]) -> None:
    try:
        await control.reload(await asyncio.to_thread(read_again))
    except InputError as error:
        control.reloads["failed"] += 1
        log.error("not reloaded, so the old settings stay: %s", error)
    else:
        control.reloads["ok"] += 1
        log.info("reloaded")
