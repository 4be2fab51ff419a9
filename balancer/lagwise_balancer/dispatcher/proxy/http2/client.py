"""One client connection that speaks HTTP/2: each of its streams is an exchange of its own."""

from time import monotonic
from typing import Any, Final, final

from ngh2 import ConnectionClosed, DataReceived, RequestReceived, StreamClosed, TrailersReceived

from lagwise_balancer.dispatcher.proxy import grpc
from lagwise_balancer.dispatcher.proxy.connection import ClientConnection
from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.exchange import Exchange
from lagwise_balancer.dispatcher.proxy.headers import AUTHORIZATION, Headers
from lagwise_balancer.dispatcher.proxy.http2.fields import read_request, read_section
from lagwise_balancer.dispatcher.proxy.http2.response import Http2Response
from lagwise_balancer.dispatcher.proxy.http2.session import HTTP_1_1_REQUIRED, Session
from lagwise_balancer.dispatcher.proxy.request import Refusal, body_too_large, headers_too_large
from lagwise_balancer.dispatcher.proxy.streams import LoginAffinity

# From a client that does not read. Each frame may call for an answer, which we would have to keep.
MAX_READ_WHILE_BLOCKED: Final = 256 * 1024
_NTLM_TOKEN: Final = b"TlRMTVNT"  # "NTLMSS" in base 64, under whatever scheme


@final
class Http2Client(ClientConnection):
    """Invariant: no exchange moves until a whole packet has been read. So a request that is reset
    in the packet that brought it reaches no backend.
    """

    def __init__(self, context: ProxyContext, clients: set[ClientConnection]) -> None:
        super().__init__(context, clients)
        options = context.options
        self.session = Session(options.max_streams, options.max_header_bytes, self.flush)
        self.streams: dict[int, Http2Response] = {}
        self.blocked: set[Http2Response] = set()
        self.login = LoginAffinity()
        self.last_stream = 0
        self.read_while_blocked = 0
        # For the timeouts.
        self.awaits_frame = False  # the latest bytes made no whole one
        self.draining_for = 0.0

    # asyncio's callbacks

    def data_received(self, data: bytes) -> None:
        if self.closing:
            self.quiet_for = 0.0
            return
        events = self.session.receive(data)
        self.awaits_frame = not events
        self._handle(events)
        if not self.writable and not self.closing:
            self.read_while_blocked += len(data)
            self.set_reading(self.read_while_blocked <= MAX_READ_WHILE_BLOCKED)

    def eof_received(self) -> bool:
        """Without the client's direction, flow control cannot go on."""
        self.half_closed = self.closing = True
        self._close_streams()
        return False

    def connection_lost(self, error: Exception | None) -> None:
        self.closing = True
        self.clients.discard(self)
        self._close_streams()

    def pause_writing(self) -> None:
        self.writable = False
        self.phase_for = 0.0

    def resume_writing(self) -> None:
        self.writable = True
        self.quiet_for = self.phase_for = 0.0
        self.read_while_blocked = 0
        self.set_reading(True)
        self.session.flush_due = False
        self.session.schedule_flush()

    def flush(self) -> None:
        """While the socket is full, all stays with its stream, which then pauses its backend."""
        if self.closing or not self.writable or self.transport.is_closing():
            return
        data = self.session.output()
        if len(data):
            self.writer.write(data)
        self._handle(self.session.events())
        if self.blocked:
            for stream in list(self.blocked):
                stream.resume_if_drained()

    def _handle(self, events: list[Any]) -> None:
        moved: list[Http2Response] = []
        ended = False
        for event in events:
            kind = type(event)
            if kind is RequestReceived:
                moved.append(self._on_request(event.stream_id, event.headers, event.end_stream))
            elif kind is StreamClosed:
                stream = self.streams.pop(event.stream_id, None)
                if stream is not None:
                    stream.close()
                self.quiet_for = 0.0
            elif kind is DataReceived or kind is TrailersReceived:
                stream = self.streams[event.stream_id]
                if kind is DataReceived:
                    self._on_data(stream, event.data, event.end_stream)
                else:
                    self._on_trailers(stream, event.headers)
                if not moved or moved[-1] is not stream:
                    moved.append(stream)
            elif kind is ConnectionClosed:
                ended = True
        if ended or self.session.fault:
            self.close_gently()
            return
        for stream in moved:
            stream.advance()

    def _on_request(self, number: int, fields: Any, ends: bool) -> Http2Response:
        options = self.context.options
        headers = Headers(options.request_filter)
        request, refusal = read_request(fields, ends, headers)
        stream = Http2Response(self, self.session, self.blocked, number, request)
        self.streams[number], self.last_stream = stream, number
        if headers.logs_in_connection and _is_ntlm(headers):
            stream.reset(HTTP_1_1_REQUIRED)  # its handshake needs a connection of its own
            return stream
        if request.method == b"POST" and grpc.is_grpc(headers):
            stream.call = grpc.take_call(headers, monotonic())
        exchange = stream.exchange = Exchange(self.context, request, stream, self.login)
        if headers.too_large():
            refusal = headers_too_large(self.context.options)
        elif refusal is None:
            try:
                request.prepare(headers, False, self.present_identity(), options)
            except Refusal as error:
                refusal = error
        exchange.refusal = refusal
        return stream

    def _on_data(self, stream: Http2Response, data: bytes, ends: bool) -> None:
        stream.unacknowledged += len(data)
        stream.received += len(data)
        stream.request.complete = ends
        exchange = stream.exchange
        if exchange is None or exchange.refusal is not None:
            return
        stream.quiet_for = 0.0
        if stream.received > self.context.options.max_body_bytes:
            exchange.refusal = body_too_large(self.context.options)
        elif len(data):
            exchange.add_body(data)

    def _on_trailers(self, stream: Http2Response, fields: Any) -> None:
        trailers = read_section(fields, self.context.options.request_filter)
        stream.request.trailers, stream.request.complete = trailers, True
        if stream.exchange is not None and trailers.too_large():
            stream.exchange.refusal = headers_too_large(self.context.options)

    def close_gently(self) -> None:
        """Input is read and dropped until the client or the sweep ends the connection. A client
        sends window updates as it reads, and on a closed socket they would cost it the rest.
        """
        session = self.session
        self.write(session.goaway_for_fault(self.last_stream) if session.fault else b"")
        self.closing = True
        self.quiet_for = self.phase_for = 0.0
        self._close_streams()
        self.set_reading(True)
        if not self.identity.secure and not self.transport.is_closing():
            self.transport.write_eof()

    def _close_streams(self) -> None:
        self.session.flush = None  # it refers back to us
        streams, self.streams = self.streams, {}
        for stream in streams.values():
            stream.close()
        self.login.close()


def _is_ntlm(headers: Headers) -> bool:
    return any(_NTLM_TOKEN in value for value in headers.values_of(AUTHORIZATION))
