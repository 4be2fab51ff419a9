"""One connection to a backend: writes its requests and parses its responses, one at a time."""

import asyncio
import contextlib
import os
from time import monotonic
from typing import Any, Final, cast, final

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from mypy_extensions import i64

from lagwise_balancer.dispatcher.pool.lease import Endpoint, Fields
from lagwise_balancer.dispatcher.proxy.failure import BROKEN, NOT_READ, NOT_RECEIVED, STALE
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.http1 import plain
from lagwise_balancer.dispatcher.proxy.http1.framing import chunk, last_chunk, request_head
from lagwise_balancer.dispatcher.proxy.http1.leftovers import leftovers, socket_of
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.request import IDEMPOTENT, Request
from lagwise_balancer.dispatcher.proxy.reuse import ReuseRules
from lagwise_balancer.dispatcher.proxy.streams import BackendStream, ResponseHandler
from lagwise_balancer.dispatcher.proxy.transports import unread_bytes
from lagwise_balancer.dispatcher.proxy.writing import WriteBatch, Writer

EXPECT_REFUSED: Final = "it refuses Expect"
RACE_WINDOW: Final = 0.5  # a close this soon after a request may have crossed it


@final
class Upstream(BackendStream):
    """Invariant: it serves one handler, or is in the idle list, or is private, or is closed."""

    def __init__(
        self,
        endpoint: Endpoint,
        options: ProxyOptions,
        idle: list["Upstream"],
        rules: ReuseRules,
        batch: WriteBatch,
    ) -> None:
        super().__init__(endpoint)
        self.options = options
        self.idle = idle
        self.rules = rules
        self.host = ""  # the address that the connection went to
        self.transport: Any = None
        self.writer = Writer(batch)
        self.parser: Any = None  # made when a response first needs it
        self.expects_plain = True  # its last body had a length, so trying is seldom in vain
        self.served = 0
        self.idle_since = 0.0
        self.tls: Any = None
        self.spare_socket = -1
        self.unread = 0
        self.closed = False
        self.half_closed = False
        self.reading = True
        self.reusable = True
        self.tunnel = False
        self.fault = ""
        # The present request.
        self.handler: ResponseHandler | None = None
        self.begun_at = 0.0
        self.written = 0
        self.unsent_head = b""
        self.asked_to_continue = False  # by us, and not by the client: see `reuse`
        self.held_body: list[bytes] | None = None
        self.chunked = False
        self.head_only = False
        self.client_version = ""
        self.may_upgrade = False
        # Its response.
        self.headers: Headers | None = None  # the header or trailer section being parsed
        self.reason = b""
        self.unparsed = 0
        self.plain_left: i64 = 0  # bytes of a plain response's body that are still to come
        self.received_any = False
        self.in_body = False
        self.ends_at_close = False
        self.complete = False

    # for the exchange

    def begin(self, handler: ResponseHandler, request: Request, fields: Fields, now: float) -> bool:
        self.handler, self.begun_at, self.written = handler, now, 0
        self.asked_to_continue = self.rules.holds_bodies and _is_worth_holding(request)
        self.held_body = [] if self.asked_to_continue else None
        if self.asked_to_continue:
            fields = [*fields, (b"Expect", b"100-continue")]
        self.unsent_head = request_head(request, self.endpoint, fields)
        self.chunked, self.head_only = request.chunked, request.method == b"HEAD"
        self.client_version, self.may_upgrade = request.version, request.upgrade
        self.headers = None
        self.received_any = self.in_body = self.ends_at_close = self.complete = False
        if self.closed:
            self._on_closed(clean=False)
        elif request.has_body and self.endpoint.address.secure:
            self._hold_socket()
        return not self.closed

    def send(self, pieces: list[bytes], last: Request | None) -> None:
        data, self.unsent_head = self.unsent_head, b""
        if self.held_body is not None:
            self.held_body.extend(pieces)
        elif self.chunked:
            end = b"" if last is None else last_chunk(last.trailers)
            data = b"".join([data, chunk(b"".join(pieces)) if pieces else b"", end])
        elif len(pieces) == 1:
            data = data + pieces[0] if len(data) else pieces[0]
        elif pieces:
            data = b"".join([data, *pieces])
        if len(data) and not self.closed:
            is_whole = self.written == 0 and last is not None
            self.written += len(data)
            if is_whole:
                self.writer.write_soon(data)
            else:
                self.writer.write(data)

    def half_close(self) -> None:
        self.half_closed = True
        if not self.transport.is_closing() and self.transport.can_write_eof():
            self.transport.write_eof()

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading and not self.transport.is_closing():
            self.reading = wanted
            if wanted:
                self.transport.resume_reading()
            else:
                self.transport.pause_reading()

    def on_silence(self) -> None:
        if not self.rules.sends_continue:  # or else the request is only waiting for a worker
            self._release_body()

    def upload_progressed(self) -> bool:
        before, self.unread = self.unread, unread_bytes(self.transport)
        return self.unread != before

    def end(self, reusable: bool, now: float) -> None:
        self.handler = None
        self.served += 1
        if self.held_body is not None and not self.closed:  # another server may have its place
            self.rules.sends_continue = False
        if self.spare_socket >= 0:
            os.close(self.spare_socket)
            self.spare_socket = -1
        current = self.private or self.rules.is_current(self.host)
        if not (reusable and current and self.writable and not self.closed):
            self._close()
            return
        self.set_reading(True)
        self.idle_since = now
        if not self.private:
            self.idle.append(self)

    def can_resume(self, now: float) -> bool:
        return not self.closed and now - self.idle_since <= self.rules.stated

    # asyncio's callbacks

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        self.writer.attach(transport)
        self.tls = transport.get_extra_info("ssl_object")
        name = transport.get_extra_info("peername")
        self.host = name[0] if name else ""

    def data_received(self, data: bytes) -> None:
        self.writer.flush()
        handler = self.handler
        if handler is None:  # there is no request to which this could be the answer
            self._on_closed(clean=False)
            self.transport.abort()
            return
        first, self.received_any = not self.received_any, True
        if self.tunnel:
            handler.on_body(data)
        elif self.plain_left > 0:
            self._read_plain_body(handler, data, 0)
        elif not (first and self.expects_plain and self._read_plain(handler, data)):
            self._parse(handler, data)
        if self.fault:
            handler.on_failure(NOT_RECEIVED if self.fault == EXPECT_REFUSED else BROKEN, self.fault)
        elif self.complete:
            handler.on_complete(self.headers, self.reusable)
        else:
            handler.on_packet_end()

    def eof_received(self) -> bool:
        """Returns whether to stay open for writing, which TLS cannot."""
        self.writer.flush()  # `_nothing_acknowledged` counts on that
        if self.tunnel and self.handler is not None and not self.endpoint.address.secure:
            self.handler.on_half_close()
            return True
        self._on_closed(clean=True)
        return False

    def connection_lost(self, error: Exception | None) -> None:
        self.closed = True
        self.writer.discard()
        if self.handler is not None:
            self._read_leftovers()
        # Many servers end TLS without a close_notify, which arrives here as a close with no error.
        self._on_closed(clean=error is None and self.endpoint.address.secure)
        self.parser = None  # it refers back to us

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        if self.handler is not None:
            self.handler.on_writable()

    # httptools' callbacks

    def on_message_begin(self) -> None:
        if self.complete:
            self.reusable = False
        else:
            self.headers = Headers(self.options.response_filter)
            self.reason = b""

    def on_status(self, piece: bytes) -> None:
        self.reason = self.reason + piece if len(self.reason) else piece

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.complete:
            if self.headers is None:
                self.headers = Headers(self.options.response_filter)
            self.headers.add(name, value)

    def on_headers_complete(self) -> None:
        handler = self.handler
        if handler is None or self.complete or self.fault:
            return
        headers, self.headers = cast(Headers, self.headers), None
        self.unparsed = 0
        status: int = self.parser.get_status_code()
        headers.drop_connection_options()
        headers.undouble_chunked()
        if headers.too_large():
            self.fault = "the response's headers are too large"
        elif (
            self.client_version != "1.1"
            and headers.withheld.get(b"transfer-encoding", b"chunked").lower() != b"chunked"
        ):
            self.fault = f"HTTP/{self.client_version} cannot carry the response's transfer coding"
        elif status == 417 and self.held_body is not None:
            self.rules.holds_bodies, self.fault = False, EXPECT_REFUSED
        elif status >= 200:
            if len(self.options.via):
                self._add_via(headers, self.parser.get_http_version())
            self.reusable = self.parser.should_keep_alive() and self.held_body is None
            self._on_final_headers(handler, status, headers)
        elif status == 101 and self.may_upgrade and self.parser.should_upgrade():
            self.tunnel = True
            handler.on_upgrade(self.reason, headers)
        elif status > 101:
            handler.on_interim(status, self.reason, headers)
        elif status == 100:
            if self.asked_to_continue:
                self.asked_to_continue, self.rules.sends_continue = False, True
                self._release_body()
            handler.on_continue()
        else:
            self.fault = f"status {status} is not valid here"

    def on_body(self, data: bytes) -> None:
        self.unparsed = 0
        if self.complete:
            self.reusable = False
        elif self.in_body and self.handler is not None:
            self.handler.on_body(data)

    def on_message_complete(self) -> None:
        self.unparsed = 0
        if self.in_body and self.headers is not None and self.headers.too_large():
            self.fault = "the response's trailers are too large"
        elif self.in_body:
            self.complete = True

    def _on_final_headers(self, handler: ResponseHandler, status: int, headers: Headers) -> None:
        if not self.served:
            self.rules.identify(headers.values_of(b"server"))
        if self.asked_to_continue and self.held_body is None:  # it has ignored the header
            self.rules.holds_bodies = False
        keep_alive = headers.withheld.get(b"keep-alive")
        if keep_alive is not None:
            self.rules.on_keep_alive(keep_alive)
        has_body = not self.head_only and status != 204 and status != 304
        if has_body:
            self.in_body = True
            has_length = self.expects_plain = b"content-length" in headers.withheld
            self.ends_at_close = not has_length and not headers.is_chunked()
        else:
            self.complete = True
        handler.on_headers(status, self.reason, headers, has_body)

    def _add_via(self, headers: Headers, version: str) -> None:
        headers.put(b"Via", b"%b %b" % (version.encode(), self.options.via))

    def _read_plain(self, handler: ResponseHandler, data: bytes) -> bool:
        """Returns False, having done nothing, unless it is a plain head of a body with a length."""
        status = plain.status_of(data)
        if status < 200 or status == 204 or status == 304:
            return False
        reason_end = plain.line_end(data, plain.REASON_AT)
        if reason_end < 0 or self.head_only or self.held_body is not None:
            return False
        headers = plain.read_fields(data, reason_end + 2, self.options.response_filter)
        if headers is None or headers.too_large():
            return False
        length = plain.length_of(headers)
        if length < 0:
            return False
        body_at = reason_end + 2 + headers.size + 2
        is_ok = data.startswith(plain.OK_LINE)
        self.reason = b"OK" if is_ok else data[plain.REASON_AT : reason_end]
        self.plain_left, self.unparsed, self.reusable = length, 0, plain.keeps_alive(headers)
        if len(self.options.via):
            self._add_via(headers, "1.1")
        self._on_final_headers(handler, status, headers)
        self._read_plain_body(handler, data, body_at)
        return True

    def _read_plain_body(self, handler: ResponseHandler, data: bytes, start: i64) -> None:
        size: i64 = len(data)
        end = min(size, start + self.plain_left)
        self.plain_left -= end - start
        if end > start:
            self.on_body(data if end - start == size else data[start:end])
        self.complete = self.plain_left == 0
        if end < size:  # the parser judges whether this spoils the connection
            self._parse(handler, data[end:])

    def _parse(self, handler: ResponseHandler, data: bytes) -> None:
        self.unparsed += len(data)
        if self.parser is None:
            self.parser = HttpResponseParser(self)
        try:
            self.parser.feed_data(data)
        except HttpParserUpgrade as upgrade:
            if self.tunnel:
                handler.on_body(data[upgrade.args[0] :])
        except HttpParserError:
            self.reusable = False
            if not self.complete:
                self.fault = "the response is not valid HTTP/1.1"
        if self.complete and not self.in_body:
            self.parser = None  # the old one cannot be told that no body comes
        elif self.unparsed > self.options.max_header_bytes and not self.complete:
            self.fault = "the response's headers are too large"

    def _close(self) -> None:
        self.writer.flush()
        self.closed = True
        if self.half_closed and self.transport.get_write_buffer_size():  # the last of a tunnel
            self.transport.close()
            asyncio.get_running_loop().call_later(self.options.stall_timeout, self.transport.abort)
        else:
            self.transport.abort()

    def _release_body(self) -> None:
        held, self.held_body = self.held_body, None
        if held:
            self.send(held, None)

    def _hold_socket(self) -> None:
        """Over TLS the socket is closed before we are told, so an upload needs a second handle."""
        with contextlib.suppress(OSError):
            self.spare_socket = os.dup(socket_of(self.transport))

    def _read_leftovers(self) -> None:
        descriptor = socket_of(self.transport) if self.tls is None else self.spare_socket
        for data in leftovers(descriptor, self.tls):
            self.data_received(data)
            if self.handler is None:
                return

    def _on_closed(self, clean: bool) -> None:
        self.closed = True
        handler = self.handler
        if handler is None:
            if self in self.idle:
                self.idle.remove(self)
                self._learn_timeout()
        elif self.tunnel or (self.ends_at_close and clean):
            handler.on_complete(None, False)
        elif self.received_any:
            handler.on_failure(BROKEN, "it closed in the middle of its response")
        elif self.held_body is not None and self.rules.sends_continue:
            failure = NOT_RECEIVED if self.served else NOT_READ
            handler.on_failure(failure, "it closed before it asked for the body")
        elif not self.served:
            handler.on_failure(BROKEN, "it closed without a response")
        else:
            self._learn_timeout()
            failure = NOT_RECEIVED if clean and self._nothing_acknowledged() else STALE
            handler.on_failure(failure, "it closed without a response")

    def _learn_timeout(self) -> None:
        """Unless a request was on it for long, in which case the request may be the cause."""
        now = monotonic()
        if self.handler is None or now - self.begun_at < RACE_WINDOW:
            self.rules.on_closed_while_idle(now - self.idle_since, now)

    def _nothing_acknowledged(self) -> bool:
        """A FIN acknowledges all that came before it. If it covers none of the request, the backend
        had closed before the request reached it.
        """
        address = self.endpoint.address
        if address.secure or address.is_unix:  # only plain TCP counts our own bytes
            return False
        return 0 < self.written <= unread_bytes(self.transport)


def _is_worth_holding(request: Request) -> bool:
    unsafe = request.method not in IDEMPOTENT and not request.expects_continue
    return unsafe and request.has_body and request.fits_buffer()
