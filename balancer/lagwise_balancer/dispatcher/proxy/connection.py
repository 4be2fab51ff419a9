"""The socket of one client: writing, flow control, and the ways of closing it."""

import contextlib
import socket
import struct
from typing import Any

from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.forwarding import ClientIdentity, peer_host
from lagwise_balancer.dispatcher.proxy.transports import has_hung_up
from lagwise_balancer.dispatcher.proxy.writing import Writer


class ClientConnection:
    """All that a response needs of its connection. A subclass adds the parsing of requests."""

    def __init__(self, context: ProxyContext, clients: set["ClientConnection"]) -> None:
        self.context = context
        self.clients = clients  # all that are open
        self.transport: Any = None
        self.writer = Writer(context.connector.batch)
        self.identity = ClientIdentity("", False, context.options)
        # The listener sets these three before `attach`.
        self.secure = False
        self.https_port = 0
        self.announced: str | None = None  # the client in a PROXY header; empty if it named none
        self.half_closed = False
        self.closing = False
        self.reading = True
        self.writable = True
        # For the timeouts: seconds since any progress, and since a head or a wait began.
        self.quiet_for = 0.0
        self.phase_for = 0.0
        self.unread = 0

    def attach(self, transport: Any) -> None:
        self.transport = transport
        self.writer.attach(transport)
        host = self.announced or peer_host(transport.get_extra_info("peername"))
        self.identity = ClientIdentity(
            host, self.secure, self.context.options, self.https_port, self.announced == ""
        )
        self.clients.add(self)

    def take_over(self, other: "ClientConnection") -> None:
        """The client has turned out to speak this subclass's version of HTTP."""
        self.transport, self.writer = other.transport, other.writer
        self.identity, self.secure = other.identity, other.secure
        self.transport.set_protocol(self)
        self.clients.discard(other)
        self.clients.add(self)

    def present_identity(self) -> ClientIdentity:
        """A reload may have changed who is trusted."""
        options = self.context.options
        if self.identity.options is not options:
            self.identity = self.identity.under(options)
        return self.identity

    def advance(self) -> None:
        raise NotImplementedError

    def start_tunnel(self) -> None:
        raise NotImplementedError

    def has_pipelined_requests(self) -> bool:
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        if len(data) and not self.closing:
            self.quiet_for = 0.0
            self.writer.write(data)

    def write_soon(self, data: bytes) -> None:
        """For a connection that stays open."""
        if self.half_closed:  # the transport may be about to close by itself
            self.write(data)
        elif len(data) and not self.closing:
            self.quiet_for = 0.0
            self.writer.write_soon(data)

    def write_both(self, first: bytes, second: bytes) -> None:
        """In one system call, without joining them."""
        if not self.closing:
            self.quiet_for = 0.0
            self.writer.flush()
            self.transport.writelines((first, second))

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.half_closed and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def has_left(self) -> bool:
        return self.closing or self.transport.is_closing() or has_hung_up(self.transport)

    def hang_up(self) -> None:
        """Close once all is written. A second call stops waiting for a TLS close_notify."""
        self.writer.flush()
        self.closing = True
        if not self.transport.is_closing():
            self.transport.close()
        elif self.identity.secure:
            with contextlib.suppress(OSError, AttributeError), self._socket().dup() as raw:
                raw.shutdown(socket.SHUT_RD)

    def reset(self) -> None:
        """End so that the client cannot take it for the end of a body."""
        self.writer.flush()
        self.closing = True
        with contextlib.suppress(OSError, AttributeError):
            self._socket().setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()

    def _socket(self) -> Any:
        return self.transport.get_extra_info("socket")
