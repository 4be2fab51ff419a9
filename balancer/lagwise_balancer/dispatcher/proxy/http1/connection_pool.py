"""Opens connections to backends, and keeps the idle ones for reuse."""

import asyncio
import contextlib
from time import monotonic
from typing import Any, cast, final

from lagwise_balancer.common.connecting import hosts_of, open_connection
from lagwise_balancer.dispatcher.pool.lease import Endpoint
from lagwise_balancer.dispatcher.proxy.http1.upstream import Upstream
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.reuse import ReuseRules
from lagwise_balancer.dispatcher.proxy.streams import BackendStream
from lagwise_balancer.dispatcher.proxy.writing import WriteBatch


@final
class BackendConnections:
    def __init__(self, has_name: bool) -> None:
        self.has_name = has_name  # rather than an address, which takes long to find out
        self.idle: list[Upstream] = []  # newest last
        self.rules = ReuseRules()
        self.looked_up_at = monotonic()
        self.lookup: asyncio.Task[None] | None = None


@final
class ConnectionPool:
    """There is no cap on the connections to a backend, and so no hidden queue."""

    def __init__(self, batch: WriteBatch) -> None:
        self.batch = batch
        self.backends: dict[Endpoint, BackendConnections] = {}

    def take_idle(self, endpoint: Endpoint, now: float, resendable: bool) -> BackendStream | None:
        backend = self.backends.get(endpoint)
        if backend is None or not backend.idle:
            return None
        if now - backend.idle[-1].idle_since > backend.rules.max_idle(resendable):
            return None  # the others are older still
        if len(backend.idle) > 1:
            return backend.idle.pop()
        only = backend.idle[0]
        backend.idle.clear()  # popping the last item would go through the C allocator
        return only

    def of_backend(self, endpoint: Endpoint) -> BackendConnections:
        if endpoint not in self.backends:
            self.backends[endpoint] = BackendConnections(endpoint.address.is_name)
        return self.backends[endpoint]

    def adopt(self, endpoint: Endpoint, options: ProxyOptions, transport: Any) -> BackendStream:
        """A new connection on which the backend has declined HTTP/2."""
        backend = self.of_backend(endpoint)
        upstream = Upstream(endpoint, options, backend.idle, backend.rules, self.batch)
        upstream.connection_made(transport)
        upstream.closed = transport.is_closing()
        if not upstream.closed:
            transport.set_protocol(upstream)
        return upstream

    async def connect(self, endpoint: Endpoint, options: ProxyOptions) -> BackendStream:
        backend = self.of_backend(endpoint)
        upstream = Upstream(endpoint, options, backend.idle, backend.rules, self.batch)
        async with asyncio.timeout(options.connect_timeout):
            await open_connection(
                cast(asyncio.Protocol, upstream), endpoint.address, options.backend_tls
            )
        if backend.rules.hosts is not None:  # its own lookup is newer than ours
            backend.rules.hosts.add(upstream.host)
        return upstream

    def sweep(self, options: ProxyOptions) -> None:
        """Close the connections that may no longer be reused, and follow the backends' names."""
        now = monotonic()
        for endpoint, backend in list(self.backends.items()):
            if endpoint.removed:
                self.retire(endpoint)
                continue
            backend.rules.forget_old_lessons(now)
            _close_expired(backend, now - min(options.pool_timeout, backend.rules.max_idle(True)))
            due = now - backend.looked_up_at >= options.lookup_interval
            if due and backend.lookup is None and backend.has_name:
                backend.lookup = asyncio.create_task(_look_up(endpoint, backend))

    def retire(self, endpoint: Endpoint) -> None:
        """Close its idle connections now, and the others when their requests end."""
        backend = self.backends.pop(endpoint, None)
        if backend is not None:
            backend.rules.retired = True
            _close_expired(backend, 0.0)
            if backend.lookup is not None:
                backend.lookup.cancel()


def _close_expired(backend: BackendConnections, idle_before: float) -> None:
    kept = []
    for upstream in backend.idle:
        if upstream.idle_since >= idle_before and backend.rules.is_current(upstream.host):
            kept.append(upstream)
        else:
            upstream.transport.close()
    backend.idle[:] = kept


async def _look_up(endpoint: Endpoint, backend: BackendConnections) -> None:
    """A lookup that fails changes nothing."""
    with contextlib.suppress(OSError):
        backend.rules.hosts = await hosts_of(endpoint.address)
        _close_expired(backend, 0.0)
    backend.looked_up_at, backend.lookup = monotonic(), None
