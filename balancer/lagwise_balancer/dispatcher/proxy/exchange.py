"""One request, from its headers to the end of its response, over one or more tries."""

import asyncio
import logging
from time import monotonic
from typing import Final, final

from mypy_extensions import mypyc_attr

from lagwise_balancer.common.network import describe_error
from lagwise_balancer.dispatcher.pool.lease import (
    Endpoint,
    Fields,
    Hold,
    Lease,
    OwnAnswer,
    Unavailable,
    Wait,
)
from lagwise_balancer.dispatcher.proxy import failure as failures
from lagwise_balancer.dispatcher.proxy.access_log import QueueRecord, access_log_line
from lagwise_balancer.dispatcher.proxy.context import ProxyContext
from lagwise_balancer.dispatcher.proxy.failure import Failure
from lagwise_balancer.dispatcher.proxy.grpc import GrpcCall
from lagwise_balancer.dispatcher.proxy.headers import Headers
from lagwise_balancer.dispatcher.proxy.inference import Inference
from lagwise_balancer.dispatcher.proxy.request import (
    BODY_BUFFER,
    IDEMPOTENT,
    Refusal,
    Request,
    redirect_url,
)
from lagwise_balancer.dispatcher.proxy.special_headers import is_event_stream, retry_after
from lagwise_balancer.dispatcher.proxy.streams import (
    BackendStream,
    ClientStream,
    LoginAffinity,
    ResponseHandler,
)
from lagwise_balancer.dispatcher.proxy.writing import BUSY_FROM

CLIENT_LEFT: Final = 499  # as nginx logs it
HALF_CLOSE_WITHIN: Final = 0.02  # seconds
_NO_PIECES: Final[list[bytes]] = []
_RETRY_SOON: Final[Fields] = [(b"Retry-After", b"1")]

log: Final = logging.getLogger("lagwise")


@final
@mypyc_attr(free_list_len=1)
class Exchange(ResponseHandler):
    """Invariant: every try ends in `_release`, which gives up its stream and its lease."""

    def __init__(
        self, context: ProxyContext, request: Request, client: ClientStream, login: LoginAffinity
    ) -> None:
        self.context = context
        self.route = context.route
        self.request = request
        self.client = client
        self.login = login
        self.refusal: Refusal | None = None
        self.started = False
        self.done = False
        self.began_at = 0.0
        self.packet_at = 0.0  # while the packet with the headers is read; saves a look at the clock
        self.lease: Lease | None = None
        self.backend: BackendStream | None = None
        self.waiting: asyncio.Task[None] | None = None  # for a lease, or for a connection
        self.hold: Hold | None = None
        self.queued: QueueRecord | None = None
        self.body: list[bytes] = []  # all so far, while it fits the buffer; then only the unsent
        self.body_size = 0
        self.body_kept = True
        self.pieces_sent = 0  # of `body`, on this try
        self.end_sent = False
        self.continued = False  # whether the client has had its 100 Continue
        self.event_stream = False
        self.client_ended = False  # these two are the directions of a tunnel
        self.backend_ended = False
        self.tries = 0
        self.resends = 0
        self.tried: list[Endpoint] | None = None
        self.inference: Inference | None = None  # only where the pool reads prompts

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

    # tries

    def _start(self) -> None:
        context = self.context
        self.route = context.route  # a reload may have come since a pipelined request was read
        if context.router is not None:
            try:
                self.route = context.router.route(self.request)
            except Refusal as refusal:
                self._fail(refusal.status, refusal.cause, refusal.fields)
                return
        self.route.retry_budget.requests += 1.0
        if not self.route.pool.reads_prompts or self.request.opens_stream:
            self._ask_pool(self.began_at)
            return
        inference = Inference(self.request, self.route.pool, context.gathering, self._after_reading)
        self.inference = inference
        inference.begin()
        if inference.gathers:
            self.on_continue()
            inference.on_upload(self.body, self.body_size)

    def _after_reading(self) -> None:
        self._ask_pool(monotonic())
        self.client.advance()

    def _ask_pool(self, now: float) -> None:
        limit = self.context.options.max_in_flight
        if self.route.pool.in_flight >= limit:
            self._fail(503, f"the limit is {limit} requests in flight")
            return
        self.context.connector.batch.busy = self.route.pool.in_flight >= BUSY_FROM
        if self.login.stream is not None and self._resume_login(self.login.stream, now):
            return
        outcome = self.route.pool.acquire(self.request, now, self.request.opens_stream)
        if isinstance(outcome, Wait):
            self.waiting = asyncio.create_task(self._wait_for_lease(outcome))
        else:
            self._first_try(outcome, now)

    def _resume_login(self, stream: BackendStream, now: float) -> bool:
        """If the connection is lost, the next backend asks the client to log in again."""
        lease = None
        if stream.can_resume(now):
            lease = self.route.pool.acquire_at(self.request, now, stream.endpoint)
        if lease is None:
            self.login.close()
            return False
        self.lease, self.login.stream = lease, None
        self.tries += 1
        self._attach(stream, lease.request_fields(), now)
        return True

    async def _wait_for_lease(self, wait: Wait) -> None:
        outcome = await wait.outcome()
        self.waiting = None
        self._first_try(outcome, monotonic())
        self.client.advance()

    def _first_try(self, outcome: Lease | Hold | Unavailable, now: float) -> None:
        if isinstance(outcome, Lease):
            self._try(outcome, now)
        elif isinstance(outcome, Hold):
            self.hold, self.queued = outcome, QueueRecord(outcome.queue_length)
            outcome.on_outcome = self._after_hold
        elif isinstance(outcome, OwnAnswer):
            fields, options = self.route.response_fields, self.context.options
            self.client.reply_json(outcome.status, outcome.body, fields, options)
            self._finish(False)
        else:
            self._fail(503, outcome.cause, _RETRY_SOON if outcome.shed else None)

    def _after_hold(self, outcome: Lease | Unavailable) -> None:
        now = monotonic()
        excused = self.hold is not None and self.hold.optional and self._may_be_half_closed(now)
        self.hold = None
        if self.queued is not None:
            self.queued.seconds = now - self.began_at
            self.queued.shed = outcome.shed if isinstance(outcome, Unavailable) else ""
        if isinstance(outcome, Lease) and not excused and self.client.has_left():
            outcome.on_given_up(now)
            outcome.release(now)
            self._end(CLIENT_LEFT, False)
            self.client.drop()
        else:
            self._first_try(outcome, now)
            self.client.advance()

    def _may_be_half_closed(self, now: float) -> bool:
        """A client that ends its direction with its request usually waits for the answer."""
        return self.request.complete and now - self.began_at < HALF_CLOSE_WITHIN

    def _may_retry(self, failure: Failure, connected: bool) -> bool:
        """A failed connect is always retried. A request that was sent is retried if it is
        idempotent or cannot have arrived, we still hold its body, its response has not begun, and
        the budget allows it.
        """
        if not connected:
            return failure is not failures.NO_SOCKETS
        context = self.context
        unread = failure in (failures.NOT_RECEIVED, failures.NOT_READ, failures.REFUSED)
        safe = unread or self.request.method in IDEMPOTENT
        if not (safe and self.body_kept) or self.client.begun or failure is failures.SLOW:
            return False
        self.resends += 1
        if self.resends > context.options.retries:
            return False
        if failure is failures.REFUSED:  # one GOAWAY can refuse hundreds, and they cost no work
            return True
        within_budget = self.route.retry_budget.spend(context.options.retry_budget)
        self.route.counters.retries_over_budget += not within_budget
        return within_budget

    def _retry(self) -> bool:
        """Returns False if no backend is left. The last lease then stays, for the access log."""
        pool, now = self.route.pool, monotonic()
        if self.tried is not None and not pool.can_retry(self.tried, self.request.demand):
            return False
        self._release(False, now)
        outcome = pool.retry(self.request, now, self.tried, self.request.opens_stream)
        if isinstance(outcome, Unavailable):
            return False
        self._try(outcome, now)
        self.route.counters.retries += 1
        self.client.advance()
        return True

    def _try(self, lease: Lease, now: float) -> None:
        self.lease = lease
        self.tries += 1
        if self.context.options.redirects:
            location = redirect_url(lease.endpoint.url, self.request.path, lease.job_name())
            fields = [(b"Location", location), (b"Cache-Control", b"no-store")]
            self._fail(307, "ask the server in Location", fields)
            return
        self.pieces_sent, self.end_sent = 0, False
        # After one stale connection, a second pooled one may well be stale too.
        stream = None
        if not self.resends:
            stream = self.context.connector.take_idle(lease.endpoint, self.request, now)
        if stream is None:
            self.waiting = asyncio.create_task(self._connect(lease, lease.request_fields()))
        else:
            self._attach(stream, lease.request_fields(), now)

    async def _connect(self, lease: Lease, fields: Fields) -> None:
        context = self.context
        try:
            stream = await context.connector.connect(lease.endpoint, self.request, context.options)
        except OSError as error:
            self.waiting = None
            self.on_failure(failures.failure_to_connect(error), describe_error(error))
        else:
            self.waiting = None
            self._attach(stream, fields, monotonic())
            self.client.advance()

    def _attach(self, stream: BackendStream, fields: Fields, now: float) -> None:
        self.backend = stream
        if self.request.logs_in_connection:
            stream.private = True
        self.client.on_backend_progress()
        if self.client.call is not None:
            fields = self.client.call.with_time_left(fields, now)
        if stream.begin(self, self.request, fields, now):
            self._upload(stream)

    def _has_unsent(self) -> bool:
        return len(self.body) > self.pieces_sent or (self.request.complete and not self.end_sent)

    def _keeps_body(self) -> bool:
        return self.inference is not None and self.inference.keeps_body()

    def _upload(self, stream: BackendStream) -> None:
        pieces = _NO_PIECES
        if self.body:
            pieces = self.body[self.pieces_sent :]
            if (self.body_size > BODY_BUFFER or self.client.begun) and not self._keeps_body():
                self.body, self.body_kept = [], False
            self.pieces_sent = len(self.body)
        ends = self.request.complete and not self.end_sent
        self.end_sent = self.request.complete
        if ends and self.lease is not None:
            self.lease.on_request_sent()
        stream.send(pieces, self.request if ends else None)

    # endings

    def _fail(
        self, status: int, cause: str, fields: Fields | None = None, close: bool = False
    ) -> None:
        """Answer by ourselves, or break the response off if it has begun."""
        if self.client.status == 0:
            self.client.reply(status, cause, fields or [], close)
        else:
            self.client.abort(status, cause)
        self._finish(False)

    def _finish(self, reusable: bool) -> None:
        self.client.flush()
        self._end(self.client.status, reusable)
        self.client.advance()

    def _end(self, status: int, reusable: bool) -> None:
        now = self.packet_at or monotonic()
        self.done = True
        self._record(status, now - self.began_at)
        self._release(reusable, now)
        if self.inference is not None:
            self.inference.close()

    def _record(self, status: int, seconds: float) -> None:
        counters, options, lease = self.route.counters, self.context.options, self.lease
        queued = self.queued
        if queued is not None and self.hold is not None:
            queued.seconds = seconds
        if lease is None:
            counters.own_responses[status] = counters.own_responses.get(status, 0) + 1
        else:
            lease.count_response(status, seconds if queued is None else seconds - queued.seconds)
            counters.responses.add(seconds)
            if options.has_values:
                counters.by_value.add(self.request.value_rule, self.request.value, seconds)
        if status >= 500 or self.client.broken:
            counters.errors += 1
        if options.access_log is not None:
            url = None if lease is None else lease.endpoint.url
            line = access_log_line(
                self.request,
                self.client,
                status,
                seconds,
                self.route.pool_name,
                url,
                self.tries,
                queued,
            )
            counters.lost_log_lines += not options.access_log.write(line)

    def _release(self, reusable: bool, now: float) -> None:
        if self.waiting is not None:
            self.waiting.cancel()
            self.waiting = None
        if self.hold is not None:
            self.hold.cancel(now)
            self.hold = None
        if self.backend is not None:
            self.backend.end(reusable, now)
            if reusable and self.backend.private:
                self.login.stream = self.backend
            self.backend = None
        if self.lease is not None:
            self.lease.release(now)
            self.lease = None
