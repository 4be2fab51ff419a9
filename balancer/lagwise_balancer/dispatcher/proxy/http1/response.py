"""A response on its way to the client, framed for that client."""

from typing import final

from mypy_extensions import mypyc_attr

from lagwise_balancer.dispatcher.pool.lease import Fields
from lagwise_balancer.dispatcher.proxy.connection import ClientConnection
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.http1.framing import (
    chunk,
    last_chunk,
    own_response,
    status_line,
    with_headers,
)
from lagwise_balancer.dispatcher.proxy.request import Request
from lagwise_balancer.dispatcher.proxy.streams import ClientStream
from lagwise_balancer.dispatcher.proxy.writing import LARGE_WRITE


@final
@mypyc_attr(acyclic=True, free_list_len=1)  # the connection drops its exchanges when it is lost
class Response(ClientStream):
    """Collects what one packet from the backend gives, so that it leaves in one write."""

    def __init__(self, connection: ClientConnection, request: Request) -> None:
        super().__init__()
        self.connection = connection
        self.request = request
        self.keep_alive = request.keep_alive
        self.chunked = False
        self.ends_at_close = False
        # The pieces that wait for `flush`. There are seldom over two, and a list costs time.
        self._first = b""
        self._second = b""
        self._more: list[bytes] | None = None  # all of them, if there are

    def client_host(self) -> str:
        return self.connection.identity.host

    def is_writable(self) -> bool:
        return self.connection.writable

    def has_left(self) -> bool:
        return self.connection.has_left()

    def drop(self) -> None:
        self.connection.reset()

    def send_continue(self) -> None:
        self.connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def send_interim(self, status: int, reason: bytes, headers: Headers) -> None:
        if not self.request.is_http10:
            self._add(with_headers(status_line(status, reason), headers, b"\r\n"))

    def switch_protocols(self, reason: bytes, headers: Headers) -> None:
        self.status = 101
        self.keep_alive = False
        headers.put(b"Connection", b"Upgrade")
        headers.relay(b"Upgrade")
        self._add(with_headers(status_line(101, reason), headers, b"\r\n"))
        self.connection.start_tunnel()

    def send_headers(self, status: int, reason: bytes, headers: Headers, has_body: bool) -> None:
        self._begin(status)
        coding = headers.withheld.get(b"transfer-encoding")
        length = headers.withheld.get(b"content-length")
        if coding is None and length is not None:
            if status != 204:
                headers.put(b"Content-Length", length)
        elif has_body and self.request.is_http10:
            self.ends_at_close = True
            self.keep_alive = False
        elif has_body:
            self.chunked = True
            if not headers.is_chunked():
                coding = b"chunked" if coding is None else coding + b", chunked"
            headers.put(b"Transfer-Encoding", coding or b"")
        field = self._connection_field()
        end = field + b"\r\n" if len(field) else b"\r\n"
        self._add(with_headers(status_line(status, reason), headers, end))

    def send_body(self, data: bytes) -> None:
        self.body_bytes += len(data)
        self._add(chunk(data) if self.chunked else data)

    def end(self, trailers: Headers | None) -> None:
        if self.chunked:
            self._add(last_chunk(trailers))

    def half_close(self) -> bool:
        connection = self.connection
        if connection.half_closed or connection.closing or connection.identity.secure:
            return False
        connection.transport.write_eof()
        return True

    def reply(self, status: int, cause: str, fields: Fields, close: bool) -> None:
        self._begin(status)
        self.keep_alive = self.keep_alive and not close
        head_only = self.request.method == b"HEAD"
        self._add(own_response(status, cause, fields, self._connection_field(), head_only))

    def abort(self, status: int, cause: str) -> None:
        self.broken = True
        self.keep_alive = False  # a body that stops short of its framing shows the break
        if self.ends_at_close:
            self.connection.reset()

    def flush(self) -> None:
        first, second, more = self._first, self._second, self._more
        self._first, self._second, self._more = b"", b"", None
        if more is not None:
            self.connection.write(b"".join(more))
        elif len(second) >= LARGE_WRITE:
            self.connection.write_both(first, second)
        elif self.keep_alive:
            self.connection.write_soon(first + second if len(second) else first)
        else:
            self.connection.write(first + second if len(second) else first)

    def on_backend_progress(self) -> None:
        self.connection.quiet_for = 0.0

    def advance(self) -> None:
        self.connection.advance()

    def _begin(self, status: int) -> None:
        self.status = status
        connection = self.connection
        # With the upload unfinished, the client may never send the rest.
        if not self.request.complete or (
            connection.context.draining and not connection.has_pipelined_requests()
        ):
            self.keep_alive = False

    def _connection_field(self) -> bytes:
        if not self.keep_alive:
            return b"Connection: close\r\n"
        return b"Connection: keep-alive\r\n" if self.request.is_http10 else b""

    def _add(self, data: bytes) -> None:
        self.begun = True
        if len(self._first) == 0:
            self._first = data
        elif len(self._second) == 0:
            self._second = data
        elif self._more is None:
            self._more = [self._first, self._second, data]
        else:
            self._more.append(data)
