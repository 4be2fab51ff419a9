"""One client connection: parses its requests, and has them answered in order."""

from typing import Any, Final, cast, final

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from mypy_extensions import i64

from lagwise_balancer.dispatcher.proxy.connection import ClientConnection
from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.exchange import Exchange
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.http1 import plain
from lagwise_balancer.dispatcher.proxy.http1.framing import with_headers
from lagwise_balancer.dispatcher.proxy.http1.request_line import (
    UnusualLine,
    could_begin_a_line,
    read_unusual_line,
)
from lagwise_balancer.dispatcher.proxy.http1.response import Response
from lagwise_balancer.dispatcher.proxy.http2.client import Http2Client
from lagwise_balancer.dispatcher.proxy.http2.session import PREFACE
from lagwise_balancer.dispatcher.proxy.request import (
    Refusal,
    Request,
    body_too_large,
    headers_too_large,
)
from lagwise_balancer.dispatcher.proxy.streams import LoginAffinity

READ_AHEAD: Final = 16  # pipelined requests. Only by reading do we see a client leave
_CR: Final = 13
_LF: Final = 10
SMALL_BODY: Final = 8192  # bytes. TCP sends so many without waiting for the other end
MAX_REFUSALS: Final = 1000  # connections over the limit that are being told so


@final
class Client(ClientConnection):
    """Invariants:

    - Only `exchanges[0]` may have started, so responses cannot pass each other.
    - Parser callbacks only collect. Nothing is sent until the whole packet has been checked.
    - A plain request never reaches the parser, not even its body. Any other reaches it whole.
    - Once `last_request` is set, further bytes are read only to be dropped.
    """

    def __init__(self, context: ProxyContext, clients: set[ClientConnection]) -> None:
        super().__init__(context, clients)
        self.parser: Any = None  # made when a request first needs it
        self.plain_left: i64 = 0  # bytes of a plain request's body that are still to come
        self.exchanges: list[Exchange] = []
        self.uploading: Exchange | None = None  # whose body is being parsed
        self.headers: Headers | None = None  # the header or trailer section being parsed
        self.target = b""
        self.in_request_line = True  # or before it
        self.request_start = b""  # all of the request so far, while that is so
        self.line_refused = False  # by the parser, which then needs a stand-in
        self.unusual: UnusualLine | None = None
        self.login = LoginAffinity()
        self.body_bytes = 0
        self.unparsed = 0  # bytes since the parser last got anywhere
        self.held_back: bytes | None = None  # what followed an upgrade request
        self.tunnel: Exchange | None = None
        self.last_request = False
        self.overran = False  # it has sent something after its last request
        self.advancing = False
        # Its first bytes, while they may still be the preface of HTTP/2.
        self.opening: bytes | None = b"" if context.options.http2 else None

    # asyncio's callbacks

    def connection_made(self, transport: Any) -> None:
        self.attach(transport)
        options = self.context.options
        if len(self.clients) > options.max_connections + MAX_REFUSALS:
            self.reset()
        elif len(self.clients) > options.max_connections:
            self.refuse(Refusal(503, f"the limit is {options.max_connections} connections"))
            self.advance()

    def data_received(self, data: bytes) -> None:
        if self.opening is not None:
            data, self.opening = self.opening + data if len(self.opening) else data, None
            if _may_be_preface(data) and not self.last_request:
                self._on_preface(data)
                return
        if self.tunnel is not None or self.uploading is not None or self.closing:
            self.quiet_for = 0.0
        if self.tunnel is not None:
            self.tunnel.add_body(data)
        elif self.held_back is not None:
            self.held_back += data
        elif self.last_request:
            self.overran = True
        else:
            self._parse(data)
        self.advance()

    def eof_received(self) -> bool:
        """Returns whether to stay open for writing, which TLS cannot."""
        self.writer.flush()
        self.half_closed = self.last_request = True
        self.quiet_for = 0.0
        if self.tunnel is not None:
            self.tunnel.end_upload()
        elif self.exchanges:
            self.exchanges[0].on_client_silent()
            if self.exchanges[0].done:
                return False
        return bool(self.exchanges) and not (self.closing or self.uploading or self.identity.secure)

    def connection_lost(self, error: Exception | None) -> None:
        self.closing = True
        self.writer.discard()
        self.clients.discard(self)
        for exchange in self.exchanges:
            exchange.abandon()
        self.exchanges.clear()
        self.login.close()
        self.uploading = self.tunnel = None
        self.parser = None  # it refers back to us

    def pause_writing(self) -> None:
        self.writable = False
        self.phase_for = 0.0
        if self.exchanges:
            self.exchanges[0].throttle_response()

    def resume_writing(self) -> None:
        self.writable = True
        self.quiet_for = self.phase_for = 0.0
        if self.exchanges:
            self.exchanges[0].throttle_response()
        self.advance()

    # httptools' callbacks

    def on_message_begin(self) -> None:
        self.headers = Headers(self.context.options.request_filter)
        self.target = b""
        self.body_bytes = 0
        if self.writable and not self.exchanges:
            self.phase_for = 0.0

    def on_url(self, piece: bytes) -> None:
        self.target = self.target + piece if len(self.target) else piece
        cast(Headers, self.headers).size += len(piece)

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.headers is None:
            self.headers = Headers(self.context.options.request_filter)
        self.headers.add(name, value)

    def on_headers_complete(self) -> None:
        headers, self.headers = cast(Headers, self.headers), None
        self.unparsed = 0
        self.in_request_line, self.request_start = False, b""
        if self.uploading is not None or self.last_request:
            return
        parser = self.parser
        keep_alive: bool = parser.should_keep_alive()
        # Only HTTP/1.1 keeps a connection unasked, and asking the parser is slow.
        asked = b"connection" in headers.withheld or b"proxy-connection" in headers.withheld
        usual = keep_alive and not asked
        version = "1.1" if usual else parser.get_http_version()
        upgrade = not usual and parser.should_upgrade()
        unusual, self.unusual = self.unusual, None
        if unusual is None:
            request = Request(parser.get_method(), self.target, version, keep_alive)
        else:
            request = Request(unusual.method, unusual.target, version, keep_alive)
        self._begin_request(request, headers, upgrade)
        if upgrade:
            self.headers = headers  # `_after_upgrade` needs its framing

    def on_body(self, data: bytes) -> None:
        self.unparsed = 0
        exchange = self.uploading
        self.body_bytes += len(data)
        if self.body_bytes > self.context.options.max_body_bytes:
            self.refuse(body_too_large(self.context.options))
        elif exchange is not None:
            exchange.add_body(data)

    def on_message_complete(self) -> None:
        self.unparsed = 0
        exchange = self.uploading
        if exchange is None or (exchange.request.has_body and self.parser.should_upgrade()):
            return
        if self.headers is not None and self.headers.too_large():
            self.refuse(headers_too_large(self.context.options))
        else:
            self._end_request(exchange)

    # for the responses and the timeouts

    def advance(self) -> None:
        """Move the first exchange on, and then decide whether to read more."""
        if self.advancing or self.closing:
            return
        self.advancing = True
        while self.exchanges and not self.closing:
            exchange = self.exchanges[0]
            if exchange.started or self.writable:
                exchange.proceed()
            if not exchange.done:
                break
            if len(self.exchanges) == 1:
                self.exchanges.clear()  # popping the last item would go through the C allocator
            else:
                self.exchanges.pop(0)
            self.phase_for = 0.0
            response = cast(Response, exchange.client)
            if not response.keep_alive or (self.half_closed and not self.exchanges):
                self._close_after(response)
            elif exchange.request.upgrade:  # and the backend declined
                held_back, self.held_back = self.held_back, None
                self._parse(held_back or b"")
        self.advancing = False
        if not self.closing:
            self.set_reading(self._has_room())

    def start_tunnel(self) -> None:
        self.tunnel = self.exchanges[0]
        self.tunnel.add_body(self.held_back or b"")
        self.held_back = None
        if self.half_closed:
            self.tunnel.end_upload()

    def has_pipelined_requests(self) -> bool:
        return len(self.exchanges) > 1

    def refuse(self, refusal: Refusal) -> None:
        """Answer the request being read with `refusal`, in its turn, and read no other."""
        if self.last_request:
            return
        exchange = self.uploading
        if exchange is None:
            exchange = self._add_exchange(Request(b"-", b"-", "1.1", False))
        exchange.refusal = refusal
        self.uploading = None
        self.last_request = True

    def _on_preface(self, data: bytes) -> None:
        """It comes first over TLS too, so this serves ALPN and prior knowledge alike."""
        if len(data) < len(PREFACE):
            self.opening = data
            return
        successor = Http2Client(self.context, self.clients)
        successor.take_over(self)
        successor.data_received(data)

    def _close_after(self, last: Response) -> None:
        """End after a response. If more input may come, it is read and dropped until the client or
        the sweep ends it.
        """
        self.writer.flush()
        self.closing = self.last_request = True
        self.uploading = self.tunnel = self.held_back = None
        self.set_reading(True)
        if self.half_closed or self.transport.is_closing() or self._needs_no_lingering(last):
            self.hang_up()
        elif not self.identity.secure:
            self.transport.write_eof()
        elif last.request.complete or last.ends_at_close:  # TLS has no half-close
            self.hang_up()

    def _needs_no_lingering(self, last: Response) -> bool:
        """A client that asked for the close sends no more, though some add a line end to a body.
        A large response may take long to leave, and a shutdown must be able to wait for it.
        """
        request = last.request
        may_go_on = request.keep_alive or request.has_body or request.upgrade or self.overran
        is_small = last.body_bytes <= SMALL_BODY
        return request.complete and not may_go_on and is_small and not self.context.draining

    def _begin_request(self, request: Request, headers: Headers, upgrade: bool) -> None:
        self.uploading = self._add_exchange(request)
        options = self.context.options
        try:
            if headers.too_large():
                raise headers_too_large(options)
            request.prepare(headers, upgrade, self.present_identity(), options)
        except Refusal as refusal:
            self.refuse(refusal)

    def _end_request(self, exchange: Exchange) -> None:
        if exchange.request.chunked:
            exchange.request.trailers = self.headers
        exchange.request.complete = True
        self.uploading = self.headers = None
        self.in_request_line = True
        self.last_request = not exchange.request.keep_alive

    def _add_exchange(self, request: Request) -> Exchange:
        exchange = Exchange(self.context, request, Response(self, request), self.login)
        self.exchanges.append(exchange)
        return exchange

    def _parse(self, data: bytes) -> None:
        """In pieces that end wherever a request can end, so that each request's start is known."""
        start: i64 = 0
        while start < len(data) and not self.last_request:
            end = self._read_plain(data, start)
            if end > start:
                start = end
                continue
            end = self._piece_end(data, start)
            self._feed(data if end - start == len(data) else data[start:end])
            start = end
            if self.held_back is not None:
                self.held_back += data[start:]
                break
        self.overran = start < len(data)
        if self.unparsed > self.context.options.max_header_bytes:
            self.refuse(headers_too_large(self.context.options))

    def _read_plain(self, data: bytes, start: i64) -> i64:
        """Takes the head of a plain request, or a piece of its body. Returns where that ends."""
        if self.plain_left > 0:
            end: i64 = len(data)
            end = min(end, start + self.plain_left)
            self.plain_left -= end - start
            self.on_body(data if end - start == len(data) else data[start:end])
        elif self.in_request_line and len(self.request_start) == 0 and not self.line_refused:
            end = self._read_plain_head(data, start)
        else:
            return start
        if self.plain_left == 0 and self.uploading is not None:
            self._end_request(self.uploading)
        return end

    def _read_plain_head(self, data: bytes, start: i64) -> i64:
        method = plain.method_at(data, start)
        target_at: i64 = start + len(method) + 1
        if len(method) == 0:
            return start
        target_end = plain.target_end(data, target_at)
        if target_end < 0:
            return start
        fields_at: i64 = target_end + len(plain.AFTER_TARGET)
        headers = plain.read_fields(data, fields_at, self.context.options.request_filter)
        if headers is None:
            return start
        end = fields_at + headers.size + 2
        headers.size += target_end - target_at
        if self.writable and not self.exchanges:
            self.phase_for = 0.0
        self.body_bytes = self.unparsed = 0
        self.in_request_line = False
        request = Request(method, data[target_at:target_end], "1.1", plain.keeps_alive(headers))
        self._begin_request(request, headers, False)
        self.plain_left = request.length
        return end

    def _piece_end(self, data: bytes, start: int) -> int:
        upload = self.uploading
        if upload is not None and not upload.request.chunked:
            return min(len(data), start + upload.request.length - self.body_bytes)
        # Both a head and a chunked body end in an empty line, which two packets may share.
        if start < 4 and (data[start] == _CR or data[start] == _LF):
            return start + 1
        found = data.find(b"\r\n\r\n", start)
        return len(data) if found < 0 else found + 4

    def _feed(self, piece: bytes) -> None:
        self.unparsed += len(piece)
        if self.in_request_line:
            self.request_start = self.request_start + piece if len(self.request_start) else piece
            if self.line_refused:
                self._retry_request_line()
                return
        self._run_parser(piece)
        if self.in_request_line and len(self.request_start):
            self.request_start = self.request_start.lstrip(b"\r\n")
            self.in_request_line = b"\n" not in self.request_start

    def _run_parser(self, piece: bytes) -> None:
        if self.parser is None:
            self.parser = HttpRequestParser(self)
        try:
            self.parser.feed_data(piece)
        except HttpParserUpgrade:
            self._after_upgrade()
        except HttpParserError:
            if self.in_request_line and self.unusual is None:
                self.line_refused = True
                self._retry_request_line()
            else:
                self.refuse(Refusal(400, "the request is not valid HTTP/1.1"))

    def _retry_request_line(self) -> None:
        start = self.request_start.lstrip(b"\r\n")
        if b"\n" not in start and could_begin_a_line(start):
            return  # the rest is on its way
        self.unusual, self.line_refused = read_unusual_line(start), False
        self.in_request_line = False
        if self.unusual is None:
            self.refuse(Refusal(400, "the request is not valid HTTP/1.1"))
        else:
            self.parser = None
            self._run_parser(self.unusual.stand_in)

    def _after_upgrade(self) -> None:
        """The parser stops at an upgrade request, even before its body."""
        self.parser = None
        if self.uploading is not None:
            framing = Headers(self.context.options.request_filter)
            framing.withheld, self.headers = cast(Headers, self.headers).withheld, None
            framing.put_framing()
            self._run_parser(with_headers(b"POST / HTTP/1.1\r\n", framing, b"\r\n"))
        elif self.exchanges and self.exchanges[-1].request.upgrade:
            self.held_back = b""

    def _has_room(self) -> bool:
        if not self.exchanges:
            return True
        return (
            len(self.exchanges) <= READ_AHEAD
            and not self.held_back
            and self.exchanges[-1].has_room()
        )


def _may_be_preface(data: bytes) -> bool:
    return data.startswith(PREFACE) or PREFACE.startswith(data)
