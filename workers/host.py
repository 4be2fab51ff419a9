"""Hosts any number of servers in this process, each on its own port."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web
from pydantic import BaseModel

from balancer.clock import Clock
from balancer.model.chance import Chance
from balancer.network import BACKLOG, Address, listen
from workers.app import WorkerApp
from workers.server import Server, Settings, Work


class Hosted(BaseModel):
    address: Address
    settings: Settings
    name: str | None = None  # its address by default


class WorkerConfig(BaseModel):
    servers: list[Hosted]
    work: Work = "timed"
    speedup: float = 1.0
    seed: int = 0


@asynccontextmanager
async def host(config: WorkerConfig) -> AsyncIterator[list[Address]]:
    """Runs the servers, and gives the addresses that they listen on."""
    clock = Clock(config.speedup)
    addresses = []
    async with AsyncExitStack() as stack:
        for hosted in config.servers:
            socket, address = listen(hosted.address)
            stack.enter_context(socket)
            name = hosted.name or str(address)
            server = Server(
                hosted.settings, config.work, clock, Chance(config.seed, f"delays of {name}")
            )
            app = WorkerApp(server, name, Chance(config.seed, f"sizes of {name}"))
            runner = web.ServerRunner(web.Server(app.handle, access_log=None), shutdown_timeout=1)
            await runner.setup()
            stack.push_async_callback(_stop, server, app, runner)
            await web.SockSite(runner, socket, backlog=BACKLOG).start()
            addresses.append(address)
        yield addresses


async def _stop(server: Server, app: WorkerApp, runner: web.ServerRunner) -> None:
    await app.close_links()
    server.close()
    await asyncio.sleep(0)  # lets the cancelled requests end, so that the runner need not wait
    await runner.cleanup()
