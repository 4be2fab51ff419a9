"""One request, from its head to the end of its response."""

import asyncio
import logging
from typing import TYPE_CHECKING, Final

from balancer.dispatcher.proxy.backend import Backend
from balancer.dispatcher.proxy.head import Head, chunk, last_chunk, own_response
from balancer.dispatcher.proxy.request import IDEMPOTENT, Refusal, Request
from balancer.dispatcher.proxy.upstream import Upstream, connect

if TYPE_CHECKING:
    from balancer.dispatcher.proxy.client import Client

BUFFER: Final = 65536  # of a request body: held while connecting, and kept for a second try
log: Final = logging.getLogger("lagwise")


class Exchange:
    """Invariant: while `backend` is set, it counts this request as in flight.

    Every way out goes through `_let_go`, which clears it, so the count is settled exactly once.
    """

    def __init__(self, client: "Client", request: Request) -> None:
        self.client = client
        self.dispatcher = client.listener.dispatcher
        self.request = request
        self.refusal: Refusal | None = None
        self.started = False
        self.uploaded = False
        self.done = False
        self.keep_alive = request.keep_alive
        self.began_at = 0.0

        self.backend: Backend | None = None
        self.upstream: Upstream | None = None
        self.connecting: asyncio.Task[None] | None = None
        self.request_head = b""
        self.unsent: list[bytes] = []
        self.sent: list[bytes] = []  # the body so far, while it fits the buffer
        self.body_size = 0

        self.status = 0  # set once the final response has begun
        self.chunked = False
        self.ends_at_close = False
        self.output: list[bytes] = []

    # the client's side

    def send(self, data: bytes) -> None:
        self.unsent.append(data)
        self.body_size += len(data)

    def proceed(self) -> None:
        if self.done:
            return
        if self.refusal is not None:
            self.keep_alive = False
            self._fail(self.refusal.status, self.refusal.cause)
        elif not self.started:
            self.started = True
            self.began_at = self.dispatcher.now()
            if self.request.expects_continue and not self.uploaded:
                self.client.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._dispatch()
        elif self.unsent and self.upstream is not None:
            self._upload(self.upstream, b"")

    def has_room(self) -> bool:
        return self.body_size <= BUFFER if self.upstream is None else self.upstream.writable

    def throttle_response(self) -> None:
        if self.upstream is not None:
            self.upstream.read(self.client.writable)

    def abandon(self) -> None:
        self.done = True
        self._let_go(False)

    # the backend's side

    def interim(self, status_line: bytes, head: Head) -> None:
        if self.request.version == "1.1":
            self.output.append(status_line + head.fields() + b"\r\n")

    def switch_protocols(self, status_line: bytes, head: Head) -> None:
        self.status = 101
        self.keep_alive = False
        head.put(b"Connection", b"Upgrade")
        head.put(b"Upgrade", head.held.get(b"upgrade", b""))
        self.output.append(status_line + head.fields() + b"\r\n")
        self.client.start_tunnel(self)

    def respond(self, status: int, status_line: bytes, head: Head, has_body: bool) -> None:
        self.status = status
        coding = head.held.get(b"transfer-encoding")
        if coding is None and b"content-length" in head.held:
            if status != 204:
                head.put_framing()
        elif has_body and self.request.version == "1.0":
            self.ends_at_close = True
            self.keep_alive = False
        elif has_body:
            self.chunked = True
            if not head.is_chunked():
                coding = b"chunked" if coding is None else coding + b", chunked"
            head.put(b"Transfer-Encoding", coding or b"")
        self.output.append(b"".join([status_line, head.fields(), self._connection(), b"\r\n"]))

    def relay(self, data: bytes) -> None:
        self.output.append(chunk(data) if self.chunked else data)

    def flush(self) -> None:
        if self.output:
            output, self.output = self.output, []
            if not self.client.transport.is_closing():
                self.client.transport.write(b"".join(output))

    def complete(self, trailers: Head | None, reusable: bool) -> None:
        if self.chunked:
            self.output.append(last_chunk(trailers))
        self.flush()
        self._finish(reusable and self.uploaded and not self.unsent)

    def upstream_failed(self, cause: str, stale: bool) -> None:
        """`stale`: a pooled connection was closed before any of the response came."""
        backend = self.backend
        resendable = self.request.method in IDEMPOTENT and self.body_size <= BUFFER
        if stale and resendable and backend is not None:
            self.upstream = None
            self.unsent, self.sent = self.sent + self.unsent, []
            self.connecting = asyncio.create_task(self._connect(backend))
            return
        log.warning("%s: %s", backend.url if backend else "backend", cause)
        self._fail(502, cause)

    def _dispatch(self) -> None:
        request = self.request
        backend = self.backend = self.dispatcher.assign(self.began_at, request.size, request.value)
        host_line = b"" if request.has_host else backend.host_line
        self.request_head = b"".join(
            [request.start, host_line, self.dispatcher.job_line(backend), b"\r\n"]
        )
        if backend.idle:
            self._attach(backend.idle.pop())
        else:
            self.connecting = asyncio.create_task(self._connect(backend))

    async def _connect(self, backend: Backend) -> None:
        try:
            upstream = await connect(backend, self.client.options)
        except OSError as error:
            self.connecting = None
            self.upstream_failed(f"cannot connect ({error.strerror or 'timed out'})", False)
        else:
            self.connecting = None
            self._attach(upstream)
            self.client.advance()

    def _attach(self, upstream: Upstream) -> None:
        self.upstream = upstream
        upstream.begin(self)
        self._upload(upstream, self.request_head)

    def _upload(self, upstream: Upstream, head: bytes) -> None:
        unsent = self.unsent
        if unsent:
            self.unsent = []
            self.sent = self.sent + unsent if self.body_size <= BUFFER else []
            head += b"".join(unsent)
        upstream.write(head)

    def _connection(self) -> bytes:
        if not self.uploaded:  # the client may never send the rest
            self.keep_alive = False
        if not self.keep_alive:
            return b"Connection: close\r\n"
        return b"Connection: keep-alive\r\n" if self.request.version == "1.0" else b""

    def _fail(self, status: int, cause: str) -> None:
        if self.status == 0:
            self.status = status
            head_only = self.request.method == b"HEAD"
            self.output.append(own_response(status, cause, self._connection(), head_only))
        else:
            self.keep_alive = False  # a body that stops short of its framing shows the break
        self.flush()
        if self.ends_at_close:
            self.client.reset()
        self._finish(False)

    def _finish(self, reusable: bool) -> None:
        self.done = True
        self.dispatcher.answered(self.backend, self.status, self.began_at)
        self._let_go(reusable)
        self.client.advance()

    def _let_go(self, reusable: bool) -> None:
        if self.connecting is not None:
            self.connecting.cancel()
            self.connecting = None
        if self.upstream is not None:
            self.upstream.end(reusable)
            self.upstream = None
        if self.backend is not None:
            self.dispatcher.settle(self.backend)
            self.backend = None
