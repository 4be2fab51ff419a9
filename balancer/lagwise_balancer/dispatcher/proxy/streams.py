"""The two ends of an exchange, whatever version of HTTP each speaks.

These are base classes rather than protocols, which compiled code calls slowly.
"""

from mypy_extensions import mypyc_attr

from lagwise_balancer.dispatcher.pool.lease import Endpoint, Fields
from lagwise_balancer.dispatcher.proxy.failure import Failure, reason_phrase
from lagwise_balancer.dispatcher.proxy.grpc import GrpcCall
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.options import ProxyOptions
from lagwise_balancer.dispatcher.proxy.request import Request
from lagwise_balancer.dispatcher.proxy.writing import WriteBatch


@mypyc_attr(acyclic=True)
class ClientStream:
    """Carries one response to a client. What it is given may wait until `flush`."""

    def __init__(self) -> None:
        self.begun = False  # by an interim response too
        self.status = 0  # of the final response
        self.broken = False
        self.body_bytes = 0
        self.call: GrpcCall | None = None

    def client_host(self) -> str:
        raise NotImplementedError

    def is_writable(self) -> bool:
        raise NotImplementedError

    def has_left(self) -> bool:
        """Also where that has not been read yet, behind a body that waits in the socket."""
        raise NotImplementedError

    def drop(self) -> None:
        """Send no response at all."""
        raise NotImplementedError

    def send_continue(self) -> None:
        """100 Continue does not count as the beginning of the response."""
        raise NotImplementedError

    def send_interim(self, status: int, reason: bytes, headers: Headers) -> None:
        raise NotImplementedError

    def switch_protocols(self, reason: bytes, headers: Headers) -> None:
        raise NotImplementedError

    def send_headers(self, status: int, reason: bytes, headers: Headers, has_body: bool) -> None:
        raise NotImplementedError

    def send_body(self, data: bytes) -> None:
        raise NotImplementedError

    def end(self, trailers: Headers | None) -> None:
        raise NotImplementedError

    def half_close(self) -> bool:
        """End our direction of a tunnel. Returns whether the other direction can go on."""
        raise NotImplementedError

    def reply(self, status: int, cause: str, fields: Fields, close: bool) -> None:
        """A whole response that the proxy makes itself. `cause` is never a client's text."""
        raise NotImplementedError

    def reply_json(self, status: int, body: bytes, fields: Fields, options: ProxyOptions) -> None:
        headers = Headers(options.response_filter)
        headers.add(b"Content-Type", b"application/json")
        headers.add(b"Content-Length", b"%d" % len(body))
        for name, value in fields:
            headers.replace(name, value)
        self.send_headers(status, reason_phrase(status), headers, True)
        self.send_body(body)
        self.end(None)

    def abort(self, status: int, cause: str) -> None:
        """Break the response off, so that the client cannot take it for complete."""
        raise NotImplementedError

    def flush(self) -> None:
        raise NotImplementedError

    def on_backend_progress(self) -> None:
        """Restarts the clock of the timeouts."""
        raise NotImplementedError

    def advance(self) -> None:
        """The exchange has changed: it may be done, or have room for more of the request."""
        raise NotImplementedError


class ResponseHandler:
    """Takes what a backend stream receives. It ends with `on_complete` or `on_failure`."""

    def on_interim(self, status: int, reason: bytes, headers: Headers) -> None:
        raise NotImplementedError

    def on_continue(self) -> None:
        raise NotImplementedError

    def on_upgrade(self, reason: bytes, headers: Headers) -> None:
        raise NotImplementedError

    def on_headers(self, status: int, reason: bytes, headers: Headers, has_body: bool) -> None:
        raise NotImplementedError

    def on_body(self, data: bytes) -> None:
        raise NotImplementedError

    def on_packet_end(self) -> None:
        """Nothing more has arrived for now."""
        raise NotImplementedError

    def on_half_close(self) -> None:
        """The backend has ended its direction of a tunnel."""
        raise NotImplementedError

    def on_writable(self) -> None:
        raise NotImplementedError

    def on_complete(self, trailers: Headers | None, reusable: bool) -> None:
        raise NotImplementedError

    def on_failure(self, failure: Failure, detail: str) -> None:
        raise NotImplementedError


class BackendStream:
    """Carries one request to a backend, from `begin` to `end`."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.writable = True
        self.private = False  # a client has logged in on it, so it is never given to another

    def begin(self, handler: ResponseHandler, request: Request, fields: Fields, now: float) -> bool:
        """The headers leave with the first `send`. Returns False, having told the handler, if the
        connection is closed already.
        """
        raise NotImplementedError

    def send(self, pieces: list[bytes], last: Request | None) -> None:
        """Pieces of the body. `last` is the request, for its trailers, if these end the body."""
        raise NotImplementedError

    def half_close(self) -> None:
        raise NotImplementedError

    def set_reading(self, wanted: bool) -> None:
        raise NotImplementedError

    def on_silence(self) -> None:
        """The backend has said nothing for a moment, so it may be ignoring an Expect header."""
        raise NotImplementedError

    def upload_progressed(self) -> bool:
        """Whether the backend has read any of the body since this was last asked."""
        raise NotImplementedError

    def end(self, reusable: bool, now: float) -> None:
        raise NotImplementedError

    def can_resume(self, now: float) -> bool:
        """Whether a private stream that has ended can carry another request."""
        raise NotImplementedError


class LoginAffinity:
    """NTLM and Negotiate log in a connection, not a request. So the backend connection on which a
    client has logged in belongs to that client's connection, and ends with it.
    """

    def __init__(self) -> None:
        self.stream: BackendStream | None = None  # between two requests

    def close(self) -> None:
        if self.stream is not None:
            self.stream.end(False, 0.0)
            self.stream = None


class Connector:
    """Gives streams to backends."""

    def __init__(self) -> None:
        self.batch = WriteBatch()  # which the clients' connections share

    def take_idle(self, endpoint: Endpoint, request: Request, now: float) -> BackendStream | None:
        raise NotImplementedError

    async def connect(
        self, endpoint: Endpoint, request: Request, options: ProxyOptions
    ) -> BackendStream:
        """Not on an idle connection of HTTP/1.1. Raises OSError."""
        raise NotImplementedError
