"""A request's tries: finding a backend, sending the request there, trying again, and ending."""

import asyncio
from time import monotonic
from typing import Final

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
from lagwise_balancer.dispatcher.proxy.inference import Inference
from lagwise_balancer.dispatcher.proxy.request import (
    BODY_BUFFER,
    IDEMPOTENT,
    Refusal,
    Request,
    redirect_url,
)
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


class Tries(ResponseHandler):
    """`Exchange` adds the events of both sides.

    Invariant: every try ends in `_release`, which gives up its stream and its lease.
    """

    def __init__(
        self, context: ProxyContext, request: Request, client: ClientStream, login: LoginAffinity
    ) -> None:
        self.context = context
        self.route = context.route
        self.request = request
        self.client = client
        self.login = login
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
        self.tries = 0
        self.resends = 0
        self.tried: list[Endpoint] | None = None
        self.inference: Inference | None = None  # only where the pool reads prompts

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
