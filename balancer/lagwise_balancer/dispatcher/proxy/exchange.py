"""One request and its response: what the client and the backend do, relayed to the other side."""

import logging
from time import monotonic
from typing import Final, final

from mypy_extensions import mypyc_attr

from lagwise_balancer.dispatcher.pool.lease import (
    Lease,
)
from lagwise_balancer.dispatcher.proxy import failure as failures
from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.failure import Failure
from lagwise_balancer.dispatcher.proxy.grpc import GrpcCall
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.inference import Inference
from lagwise_balancer.dispatcher.proxy.request import (
    BODY_BUFFER,
    Refusal,
    Request,
)
from lagwise_balancer.dispatcher.proxy.special_headers import is_event_stream, retry_after
from lagwise_balancer.dispatcher.proxy.streams import (
    ClientStream,
    LoginAffinity,
)
from lagwise_balancer.dispatcher.proxy.tries import CLIENT_LEFT, Tries

log: Final = logging.getLogger("lagwise")


@final
@mypyc_attr(free_list_len=1)
class Exchange(Tries):
    def __init__(
        self, context: ProxyContext, request: Request, client: ClientStream, login: LoginAffinity
    ) -> None:
        super().__init__(context, request, client, login)
        self.refusal: Refusal | None = None
        self.started = False
        self.continued = False  # whether the client has had its 100 Continue
        self.event_stream = False
        self.client_ended = False  # these two are the directions of a tunnel
        self.backend_ended = False

    # the client's side

    def add_body(self, data: bytes) -> None:
        self.body.append(data)
        self.body_size += len(data)

    def proceed(self) -> None:
        """Start, or pass on what the client has sent since the last call."""
        if self.done:
            return
        if not self.started:
            self.started = True
            self.began_at = monotonic()
            if self.refusal is None:
                self._start()
                return
        if self.refusal is not None:
            self._fail(self.refusal.status, self.refusal.cause, self.refusal.fields, close=True)
        elif self.backend is not None and self._has_unsent():
            self._upload(self.backend)
        elif self.inference is not None:
            self.inference.on_upload(self.body, self.body_size)

    def end_upload(self) -> None:
        """The client has ended its direction of the tunnel. What it had sent still goes first."""
        self.proceed()
        self.client_ended = True
        if self.backend is not None:
            self.backend.half_close()
            if self.backend_ended:
                self.on_complete(None, False)

    def on_idle(self) -> None:
        """A stream of events or messages has been quiet for long."""
        if self.lease is not None:
            self.lease.on_idle_stream(monotonic())

    def expire(self) -> None:
        """The client's deadline has passed, which says nothing against the backend's health."""
        if self.lease is not None and self.client.status == 0:
            self.lease.on_given_up(monotonic())
        self._fail(504, "the deadline has passed")

    def on_client_silent(self) -> None:
        """It has ended its direction. It has usually left, but may be waiting for its answer."""
        hold, now = self.hold, monotonic()
        if self.inference is not None and self.inference.api:
            self.abandon()  # as inference servers do, since a generation costs too much to guess
        elif hold is not None and hold.optional and self._may_be_half_closed(now):
            hold.cancel(now)
            self.hold = None
            self._first_try(self.route.pool.retry(self.request, now, None, False), now)
        elif hold is not None:
            self.abandon()
        elif self.lease is not None and self.client.status == 0:
            self.lease.on_given_up(now)

    def has_room(self) -> bool:
        if self.hold is not None:  # its body stays in the socket
            return self.request.complete
        if self.backend is not None:
            return self.backend.writable
        inference = self.inference
        return self.body_size <= BODY_BUFFER or (inference is not None and inference.has_room())

    def forget_body(self, inference: Inference) -> None:
        """A gathered body is kept for a retry, however large, until that can hardly come."""
        inference.forget_body()
        if self.end_sent and (self.body_size > BODY_BUFFER or self.client.begun):
            self.body, self.body_kept, self.pieces_sent = [], False, 0

    def throttle_response(self) -> None:
        if self.backend is not None:
            self.backend.set_reading(self.client.is_writable())

    def abandon(self) -> None:
        if self.started and not self.done:
            if self.lease is not None and self.client.status == 0:
                self.lease.on_given_up(monotonic())
            if self.lease is not None and self.inference is not None:
                self.inference.on_end(self.lease, False)
            self._end(self.client.status or CLIENT_LEFT, False)

    # the backend's side

    def on_interim(self, status: int, reason: bytes, headers: Headers) -> None:
        self.client.send_interim(status, reason, headers)

    def on_continue(self) -> None:
        if self.awaits_continue():
            self.continued = True
            self.client.send_continue()

    def awaits_continue(self) -> bool:
        request = self.request
        return request.expects_continue and not (
            self.continued or request.complete or self.client.status
        )

    def on_upgrade(self, reason: bytes, headers: Headers) -> None:
        if self.lease is not None:
            now = monotonic()
            self.lease.on_response_headers(101, headers.withheld, now)
            self.lease.on_idle_stream(now)
        self._add_own_fields(headers)
        self.client.switch_protocols(reason, headers)

    def on_headers(self, status: int, reason: bytes, headers: Headers, has_body: bool) -> None:
        lease, call = self.lease, self.client.call
        if lease is not None and call is not None and status == 200:
            self._on_call_answered(lease, call, headers)
        elif lease is not None:
            now = self.packet_at = monotonic()
            lease.on_response_headers(status, headers.withheld, now)
            if status == 429:
                lease.on_retry_after(retry_after(headers))
            if self.inference is not None and self.inference.api:
                self.inference.on_headers(lease, status, headers)
            elif status != 429 and has_body and b"content-length" not in headers.withheld:
                self.event_stream = is_event_stream(headers)
                # A subscription is a GET. A streamed answer to a POST, as of an LLM, is work.
                if self.event_stream and self.request.method == b"GET":
                    lease.on_idle_stream(now)
        self._add_own_fields(headers)
        self.client.send_headers(status, reason, headers, has_body)
        if self.inference is not None:
            self.forget_body(self.inference)

    def on_body(self, data: bytes) -> None:
        self.client.send_body(data)
        if self.inference is not None and self.lease is not None:
            self.inference.on_body(self.lease, data)

    def on_packet_end(self) -> None:
        self.packet_at = 0.0
        self.client.flush()
        if self.client.status == 101:  # the client's first bytes may be waiting for the tunnel
            self.client.advance()

    def on_half_close(self) -> None:
        self.backend_ended = True
        if self.client_ended or not self.client.half_close():
            self.on_complete(None, False)

    def on_writable(self) -> None:
        self.client.on_backend_progress()
        self.client.advance()

    def on_complete(self, trailers: Headers | None, reusable: bool) -> None:
        client, lease = self.client, self.lease
        if client.call is not None and client.status == 200:
            if trailers is not None:
                client.call.read_status(trailers)
            client.status = client.call.http_status()
        if lease is not None:
            if trailers is not None and trailers.withheld:
                lease.on_trailers(trailers.withheld)
            if self.inference is not None:
                self.inference.on_end(lease, True)
            lease.on_response_complete(client.status)
        client.end(trailers)
        self._finish(reusable and self.end_sent and not self._has_unsent())

    def on_failure(self, failure: Failure, detail: str) -> None:
        lease = self.lease
        if lease is None:
            return
        lease.on_unserved()
        if failure.status < 500:
            self._fail(failure.status, failure.text)
            return
        if self.client.call is not None and monotonic() >= self.client.call.deadline:
            self.expire()  # the backend has reset the stream for that very reason
            return
        connected, url = self.backend is not None, lease.endpoint.url
        stale = failure in (failures.STALE, failures.NOT_RECEIVED, failures.REFUSED)
        if not stale:  # any server may close an idle connection
            log.warning("%s: %s: %s", url, failure.text, detail)
            lease.on_failure(detail, connected, failure is failures.NO_SOCKETS)
        if failure is failures.SLOW and self.client.status == 0:
            lease.on_given_up(monotonic())
        if self._may_retry(failure, connected):
            if not stale:
                self.tried = [*(self.tried or []), lease.endpoint]
            if self._retry():
                return
        if stale:
            log.warning("%s: %s", url, failure.text)
        self._fail(failure.status, failure.text)

    def _add_own_fields(self, headers: Headers) -> None:
        for name, value in self.route.response_fields:
            headers.replace(name, value)
        if self.lease is not None and len(cookie := self.lease.response_cookie()):
            headers.put(b"Set-Cookie", cookie)

    def _on_call_answered(self, lease: Lease, call: GrpcCall, headers: Headers) -> None:
        now = self.packet_at = monotonic()
        call.read_status(headers)
        status = 200 if call.status < 0 else call.http_status()
        lease.on_response_headers(status, headers.withheld, now)
        if call.status < 0 and not self.request.complete:  # a conversation, as on a WebSocket
            lease.on_idle_stream(now)
