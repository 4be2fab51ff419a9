"""The listening port, and what its connections share."""

import asyncio
import socket
from typing import cast

from balancer.dispatcher.dispatcher import Dispatcher
from balancer.dispatcher.proxy.client import Client
from balancer.dispatcher.proxy.options import Options
from balancer.network import BACKLOG


class Listener:
    def __init__(self, dispatcher: Dispatcher, options: Options) -> None:
        self.dispatcher = dispatcher
        self.options = options
        self.clients: set[Client] = set()
        self.server: asyncio.Server | None = None

    async def open(self, listening: socket.socket) -> None:
        self.server = await asyncio.get_running_loop().create_server(
            lambda: cast(asyncio.Protocol, Client(self)), sock=listening, backlog=BACKLOG
        )

    async def close(self) -> None:
        if self.server is not None:
            self.server.close()
        for client in list(self.clients):
            client.transport.abort()
        for backend in self.dispatcher.backends:
            for upstream in list(backend.idle):
                upstream.transport.abort()
        await asyncio.sleep(0)
