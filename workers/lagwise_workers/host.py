"""Hosts any number of servers in this process, each on its own port."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, closing
from typing import Protocol

from aiohttp import web
from pydantic import BaseModel, Field

from lagwise_balancer.common.clock import Clock
from lagwise_balancer.common.monitoring import LoopLag
from lagwise_balancer.common.network import BACKLOG, Address, listen
from lagwise_balancer.common.running import Running
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.protocol.tokens import require_token
from lagwise_workers.app import WorkerApp
from lagwise_workers.server import ServerSettings, WorkerServer, WorkMode

DRAIN_TIMEOUT = 30.0


class ServerConfig(BaseModel):
    address: Address
    settings: ServerSettings


class WorkerConfig(BaseModel):
    servers: list[ServerConfig]
    work: WorkMode = "timed"
    seed: int = 0
    token: str | None = Field(default=None, repr=False)


class HostedApp(Protocol):
    async def handle(self, request: web.BaseRequest) -> web.StreamResponse: ...

    def queue_length(self) -> int: ...

    async def close(self) -> None: ...


def host(config: WorkerConfig) -> AbstractAsyncContextManager[Running]:
    clock = Clock()

    def make_app(number: int, address: Address, lag: LoopLag) -> WorkerApp:
        settings = config.servers[number].settings
        name = settings.name or str(address)
        server = WorkerServer(settings, config.work, clock, Rng(config.seed, f"delays of {name}"))
        return WorkerApp(server, lag, Rng(config.seed, f"sizes of {name}"), config.token)

    return serve_apps([each.address for each in config.servers], config.token, make_app)


@asynccontextmanager
async def serve_apps(
    wanted: list[Address],
    token: str | None,
    make_app: Callable[[int, Address, LoopLag], HostedApp],
    cancels: bool = False,
) -> AsyncIterator[Running]:
    """With `cancels`, a request's handler is cancelled when its client leaves."""
    for address in wanted:
        require_token(address, token, "a worker")
    addresses, apps, sites = [], [], []
    async with AsyncExitStack() as stack:
        lag = stack.enter_context(closing(LoopLag()))
        for number, each in enumerate(wanted):
            socket, address = listen(each)
            stack.enter_context(socket)
            app = make_app(number, address, lag)
            server = web.Server(app.handle, access_log=None, handler_cancellation=cancels)
            runner = web.ServerRunner(server, shutdown_timeout=1)
            await runner.setup()
            stack.push_async_callback(_stop, app, runner)
            sites.append(web.SockSite(runner, socket, backlog=BACKLOG))
            await sites[-1].start()
            addresses.append(address)
            apps.append(app)
        yield Running(addresses, lambda: _drain(apps, sites))


async def _drain(apps: list[HostedApp], sites: list[web.SockSite]) -> None:
    for site in sites:
        await site.stop()
    deadline = time.monotonic() + DRAIN_TIMEOUT
    while any(each.queue_length() for each in apps) and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.02)


async def _stop(app: HostedApp, runner: web.ServerRunner) -> None:
    await app.close()
    await asyncio.sleep(0)  # lets the cancelled requests end, so that the runner need not wait
    await runner.cleanup()
