"""The listening sockets, and the sweep that times their connections out."""

import asyncio
import socket
import time
from collections.abc import Sequence
from typing import Any, Final, cast

from lagwise_balancer.common.listening import ListenAddress, address_of
from lagwise_balancer.common.network import BACKLOG, Address
from lagwise_balancer.dispatcher.pool.lease import Pool
from lagwise_balancer.dispatcher.proxy.connection import ClientConnection
from lagwise_balancer.dispatcher.proxy.connector import BackendConnector
from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.dispatcher.proxy.http1.client import Client
from lagwise_balancer.dispatcher.proxy.https_redirect import HTTPS_PORT
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.proxied_acceptor import ProxiedAcceptor
from lagwise_balancer.dispatcher.proxy.sweep import check_timeouts
from lagwise_balancer.dispatcher.proxy.timeouts import SWEEP_INTERVAL

DRAIN_POLL: Final = 0.02
# libuv accepts one connection a turn for each handle of a socket. Under load a turn is long, and
# one handle would leave new clients waiting.
ACCEPTS_PER_TURN: Final = 8


class Listener:
    def __init__(self, pool: Pool, options: ProxyOptions, counters: ProxyCounters) -> None:
        self.connections = BackendConnector()
        self.context = ProxyContext(pool, self.connections, options, counters)
        self.clients: set[ClientConnection] = set()
        self.stopping = False  # it then fails the readiness check
        self._servers: list[asyncio.Server] = []
        self._acceptors: list[ProxiedAcceptor] = []
        self._sweeper: asyncio.TimerHandle | None = None

    async def open(self, listening: socket.socket) -> None:
        await self.accept_on([listening], [ListenAddress(address_of(listening))])

    async def accept_on(
        self, sockets: Sequence[socket.socket], listens: Sequence[ListenAddress]
    ) -> list[Address]:
        """Accepts on a socket for each of `listens`, and returns their addresses."""
        has_certificate = self.context.options.listener_tls is not None
        addresses = [
            address_of(listening, each.uses_tls(has_certificate))
            for listening, each in zip(sockets, listens, strict=True)
        ]
        tls_port = next((address.port for address in addresses if address.secure), HTTPS_PORT)
        for listening, each, address in zip(sockets, listens, addresses, strict=True):
            https_port = (each.https_port or tls_port) if each.redirects else 0
            accept = self._accept_proxied if each.proxy_protocol else self._accept
            await accept(listening, address.secure, https_port)
        self._sweep()
        return addresses

    def use(self, options: ProxyOptions) -> None:
        earlier, self.context.options = self.context.options, options
        self.connections.retire_all()
        if earlier.access_log is not None:
            earlier.access_log.close(wait=0)

    async def drain(self) -> None:
        """Graceful shutdown: accept no more, and let each connection end after its response."""
        self.stopping = True
        await asyncio.sleep(self.context.options.drain_delay)  # until clients are sent elsewhere
        self.context.draining = True
        self._stop_accepting()
        deadline = time.monotonic() + self.context.options.drain_timeout
        while self._has_connections() and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(DRAIN_POLL)

    async def close(self) -> None:
        self._stop_accepting()
        if self._sweeper is not None:
            self._sweeper.cancel()
        for acceptor in self._acceptors:
            acceptor.close()
        for client in list(self.clients):
            client.reset()
        await asyncio.sleep(DRAIN_POLL)  # for the transports to tell their protocols
        self.connections.retire_all()
        if self.context.options.access_log is not None:
            self.context.options.access_log.close()

    async def _accept(self, listening: socket.socket, secure: bool, https_port: int) -> None:
        tls = self._tls_arguments(secure)
        for handle in [listening, *[listening.dup() for _ in range(ACCEPTS_PER_TURN - 1)]]:
            server = await asyncio.get_running_loop().create_server(
                lambda: self._new_client(len(tls) > 0, https_port, None),
                sock=handle,
                backlog=BACKLOG,
                **tls,
            )
            self._servers.append(server)

    async def _accept_proxied(
        self, listening: socket.socket, secure: bool, https_port: int
    ) -> None:
        tls = self._tls_arguments(secure)

        async def serve(connection: socket.socket, announced: str) -> None:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self._new_client(len(tls) > 0, https_port, announced), connection, **tls
            )

        self._acceptors.append(ProxiedAcceptor(listening, self.context, serve))

    def _new_client(self, secure: bool, https_port: int, announced: str | None) -> asyncio.Protocol:
        client = Client(self.context, self.clients)
        client.secure, client.https_port, client.announced = secure, https_port, announced
        return cast(asyncio.Protocol, client)

    def _tls_arguments(self, secure: bool) -> dict[str, Any]:
        options = self.context.options
        if not secure or options.listener_tls is None:
            return {}
        options.listener_tls.default.sni_callback = self._choose_certificate
        return {
            "ssl": options.listener_tls.default,
            "ssl_handshake_timeout": options.header_timeout,
            "ssl_shutdown_timeout": options.stall_timeout,
        }

    def _choose_certificate(self, connection: Any, name: str | None, _: object) -> None:
        """From the latest options, so that a reload renews the certificates."""
        certificates = self.context.options.listener_tls
        if certificates is not None:
            connection.context = certificates.for_name(name)

    def _has_connections(self) -> bool:
        return bool(self.clients) or any(each.pending() for each in self._acceptors)

    def _stop_accepting(self) -> None:
        while self._servers:
            self._servers.pop().close()
        for acceptor in self._acceptors:
            acceptor.stop_accepting()

    def _sweep(self) -> None:
        """Counts sweeps rather than seconds, so a stall of our own times nobody out."""
        self._sweeper = asyncio.get_running_loop().call_later(SWEEP_INTERVAL, self._sweep)
        options = self.context.options
        self.context.elapse(SWEEP_INTERVAL)
        self.connections.sweep(options)
        for acceptor in self._acceptors:
            acceptor.sweep(SWEEP_INTERVAL)
        for client in list(self.clients):
            check_timeouts(client, options)
