"""Gives each try a stream to its backend, in the version of HTTP that the backend speaks."""

from time import monotonic
from typing import final

from lagwise_balancer.dispatcher.pool.lease import Endpoint
from lagwise_balancer.dispatcher.proxy.grpc import CONTENT_TYPE
from lagwise_balancer.dispatcher.proxy.http1.connection_pool import ConnectionPool
from lagwise_balancer.dispatcher.proxy.http2.fields import has_large_headers
from lagwise_balancer.dispatcher.proxy.http2.multiplexer import Multiplexer
from lagwise_balancer.dispatcher.proxy.http2.upstream import Http2Upstream
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.request import IDEMPOTENT, Request
from lagwise_balancer.dispatcher.proxy.streams import BackendStream, Connector


@final
class BackendConnector(Connector):
    def __init__(self) -> None:
        super().__init__()
        self.http1 = ConnectionPool(self.batch)
        self.http2: dict[Endpoint, Multiplexer] = {}  # of the backends that may speak it

    def take_idle(self, endpoint: Endpoint, request: Request, now: float) -> BackendStream | None:
        multiplexer = self._multiplexer_for(endpoint, request) if self.http2 else None
        if multiplexer is None:
            resendable = request.fits_buffer() and request.method in IDEMPOTENT
            return self.http1.take_idle(endpoint, now, resendable)
        connection = None if has_large_headers(request) else multiplexer.with_room()
        return None if connection is None else Http2Upstream(connection)

    async def connect(
        self, endpoint: Endpoint, request: Request, options: ProxyOptions
    ) -> BackendStream:
        address = endpoint.address
        if endpoint not in self.http2 and (
            address.h2c or (address.secure and options.backend_http2)
        ):
            self.http2[endpoint] = Multiplexer(endpoint, self.http1.of_backend(endpoint).rules)
        multiplexer = self._multiplexer_for(endpoint, request)
        connection = None
        if multiplexer is not None and has_large_headers(request):
            connection = await multiplexer.open(options)
            connection.retired = True  # before any other request can take it
        elif multiplexer is not None:
            connection = await multiplexer.connect(options)
        if connection is None:
            return await self.http1.connect(endpoint, options)
        if connection.has_settings:
            return Http2Upstream(connection)
        return self.http1.adopt(endpoint, options, connection.transport)

    def sweep(self, options: ProxyOptions) -> None:
        now = monotonic()
        for endpoint, multiplexer in list(self.http2.items()):
            if endpoint.removed:
                self.retire(endpoint)
            else:
                multiplexer.sweep(options, now)
        self.http1.sweep(options)

    def retire(self, endpoint: Endpoint) -> None:
        """Close its idle connections now, and the others when their requests end."""
        self.http1.retire(endpoint)
        multiplexer = self.http2.pop(endpoint, None)
        if multiplexer is not None:
            multiplexer.retire()

    def retire_all(self) -> None:
        for endpoint in list(self.http1.backends):
            self.retire(endpoint)

    def _multiplexer_for(self, endpoint: Endpoint, request: Request) -> Multiplexer | None:
        """None if the request is to go over HTTP/1.1."""
        multiplexer = self.http2.get(endpoint)
        if multiplexer is None or multiplexer.wants_http1:
            return None
        if endpoint.address.h2c:
            return multiplexer
        if request.upgrade or request.logs_in_connection:  # they need a connection of their own
            return None
        # nginx always has HTTP/1.1 too, where it treats large requests more gently.
        if multiplexer.rules.is_nginx and (not request.fits_buffer() or has_large_headers(request)):
            is_call = (request.part("header", b"content-type") or b"").startswith(CONTENT_TYPE)
            return multiplexer if is_call else None
        return multiplexer
