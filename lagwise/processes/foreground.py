"""Runs a service in this process until it is told to stop."""

import asyncio
import gc
import logging
import signal
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

import uvloop

from balancer.network import Address, allow_many_sockets

Service = AbstractAsyncContextManager[list[Address]]


def run_until_stopped(service: Service, on_ready: Callable[[list[Address]], None]) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    allow_many_sockets()

    async def run() -> None:
        stop = asyncio.Event()
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
        async with service as addresses:
            gc.freeze()  # later collections need not walk all that was imported
            on_ready(addresses)
            await stop.wait()

    uvloop.run(run())
