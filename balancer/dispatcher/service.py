"""Puts a running dispatcher together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import aiohttp
from aiohttp import web
from pydantic import BaseModel

from balancer.clock import Clock
from balancer.dispatcher.admin import admin_app
from balancer.dispatcher.dispatcher import Dispatcher
from balancer.dispatcher.journal import Journal
from balancer.dispatcher.links import Link
from balancer.dispatcher.proxy.backend import Backend
from balancer.dispatcher.proxy.listener import Listener
from balancer.dispatcher.proxy.options import Options
from balancer.model.system import System
from balancer.network import Address, listen
from balancer.policies.registry import PolicyChoice, build_router


class DispatcherConfig(BaseModel):
    listen: Address
    admin: Address
    urls: list[str]
    system: System
    policy: PolicyChoice
    uses_acks: bool
    job_headers: bool
    seed: int = 0
    speedup: float = 1.0
    journal: Path | None = None


@asynccontextmanager
async def dispatch(config: DispatcherConfig) -> AsyncIterator[list[Address]]:
    """Runs the dispatcher, and gives the addresses of its proxy and admin ports."""
    router = build_router(config.policy, config.system, config.seed)
    backends = [Backend(server, url) for server, url in enumerate(config.urls)]
    async with AsyncExitStack() as stack:
        proxy_socket, proxy_address = listen(config.listen)
        stack.enter_context(proxy_socket)
        admin_socket, admin_address = listen(config.admin)
        stack.enter_context(admin_socket)
        journal = None
        if config.journal is not None:
            journal = Journal(config.journal, config.policy, config.system, config.seed)
            stack.callback(journal.close)
        clock = Clock(config.speedup)
        dispatcher = Dispatcher(
            router, backends, clock, config.uses_acks, config.system.mean_size, journal
        )
        if config.uses_acks:
            await stack.enter_async_context(_linked(dispatcher))

        runner = web.AppRunner(admin_app(dispatcher), access_log=None, shutdown_timeout=1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, admin_socket).start()

        options = Options()
        options.job_headers = config.job_headers
        listener = Listener(dispatcher, options)
        await listener.open(proxy_socket)
        stack.push_async_callback(listener.close)
        yield [proxy_address, admin_address]


@asynccontextmanager
async def _linked(dispatcher: Dispatcher) -> AsyncIterator[None]:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        links = [Link(dispatcher, backend, session) for backend in dispatcher.backends]
        tasks = [asyncio.create_task(link.keep_open()) for link in links]
        try:
            for link in links:
                await link.tried.wait()
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
