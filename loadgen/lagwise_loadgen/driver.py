"""The open-loop driver: sends each request on schedule, without waiting for earlier responses."""

import asyncio
import contextlib
import math
import ssl
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from urllib.parse import quote, urlsplit

from lagwise_balancer.common.clock import Clock, make_alarm
from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.network import Address, client_tls
from lagwise_balancer.model.job import Job
from lagwise_balancer.model.keys import DEFAULT_KEY_SOURCE, KeySource
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.system import System
from lagwise_balancer.protocol import headers
from lagwise_balancer.simulator.statistics import TIMED_OUT
from lagwise_loadgen.chat_bodies import ChatBodies
from lagwise_loadgen.connection import DriverConnection, DriverResponse
from lagwise_loadgen.keys import with_key
from lagwise_loadgen.outcome import FOLLOWED_STATUS, MAX_IN_FLIGHT, Outcome
from lagwise_loadgen.token_stream import TokenStream

MAX_BURST = 64  # requests sent in a row when behind schedule, before responses are read


class Target:
    def __init__(
        self, url: str, mode: str = "proxy", workers: Sequence[str] = (), others: Sequence[str] = ()
    ) -> None:
        """Background jobs go to `workers` instead, and later dispatchers' jobs to `others`."""
        try:
            parts = urlsplit(url)
            self.address = Address.from_url(f"{parts.scheme}://{parts.netloc}")
            authority = parts.netloc.encode("idna").decode()
        except ValueError:
            raise InputError(f"{url!r} is not a URL like http://127.0.0.1:8080/") from None
        self.url = url
        self.mode = mode
        self.workers = [Target(worker) for worker in workers]
        self.others = [Target(other, mode) for other in others]
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        self._authority = authority
        self._paths = [_escaped(path)]  # by class, if there are several
        self.key_source = DEFAULT_KEY_SOURCE
        self.model = headers.DEFAULT_MODEL  # that chat requests ask for
        self.client_timeout = math.inf  # in scenario seconds

    def follow(self, system: System, key_source: KeySource = DEFAULT_KEY_SOURCE) -> None:
        """Send each class to its own path, and give up as the scenario's clients do."""
        for target in (self, *self.others):
            target.client_timeout = system.client_timeout or math.inf
            target.key_source = key_source
            if system.classes:
                target._paths = [_escaped(each.path) for each in system.classes]

    def of(self, job: Job) -> "Target":
        if job.background >= 0:
            return self.workers[job.background]
        number = job.dispatcher % (len(self.others) + 1)
        return self.others[number - 1] if number else self

    def request(self, job: Job, chat: bytes | None = None) -> bytes:
        """`chat` is the body of a request to a language model."""
        path, fields = self._paths[job.job_class % len(self._paths)], ""
        if chat is not None:
            path = _chat_path(path)
        if job.key:
            path, added = with_key(path, job.key, self.key_source)
            fields = "".join(f"{name}: {value}\r\n" for name, value in added.items())
        host = "" if fields.startswith("host:") else f"Host: {self._authority}\r\n"
        if chat is not None:
            return (
                f"POST {path} HTTP/1.1\r\n{host}{fields}{headers.VALUE_HEADER}: {job.value!r}\r\n"
                f"Content-Type: application/json\r\nContent-Length: {len(chat)}\r\n\r\n"
            ).encode() + chat
        return (
            f"GET {path} HTTP/1.1\r\n{host}{fields}"
            f"{headers.SIZE_HEADER}: {job.size!r}\r\n"
            f"{headers.VALUE_HEADER}: {job.value!r}\r\n\r\n"
        ).encode()


def _chat_path(given: str) -> str:
    """A target may be a server's root, an API's base such as /v1, or the endpoint itself."""
    path, mark, query = given.partition("?")
    base = path.removesuffix("/").removesuffix("/chat/completions")
    return f"{base or '/v1'}/chat/completions{mark}{query}"


def _escaped(path: str) -> str:
    return quote(path, safe="/?%:@!$&'()*+,;=", errors="surrogateescape")


@cache
def _tls() -> ssl.SSLContext:
    return client_tls()


async def drive(
    jobs: Sequence[Job],
    target: Target,
    speedup: float,
    timeout: float,
    on_done: Callable[[], None],
    seed: int = 0,
) -> list[Outcome]:
    """Send one request for each job. It may take `timeout` real seconds.

    It is a GET, or a streaming chat request if the jobs are for a language model. Its text
    depends on `seed`.
    """
    outcomes = [Outcome(job) for job in jobs]
    chats = [job for job in jobs if isinstance(job, LlmJob)]
    bodies = ChatBodies(chats, target.model, seed) if chats else None  # before the clock starts
    run = _DriverRun(outcomes, bodies, target, Clock(speedup), timeout)
    with contextlib.closing(run):
        run.send_due()
        for _ in outcomes:
            await run.ended.acquire()
            on_done()
    return outcomes


class _DriverRun:
    def __init__(
        self,
        outcomes: list[Outcome],
        bodies: ChatBodies | None,
        target: Target,
        clock: Clock,
        timeout: float,
    ) -> None:
        self.bodies = bodies
        self.target = target
        self.clock = clock
        self.timeout = timeout
        # The number of connections is not limited, since a limit would act as a hidden queue.
        self.idle: defaultdict[Address, list[DriverConnection]] = defaultdict(list)
        self.in_flight: set[_PendingRequest] = set()
        self.ended = asyncio.Semaphore(0)
        self._unsent = outcomes[::-1]
        self._alarm = make_alarm(clock, self.send_due)

    def send_due(self) -> None:
        now = self.clock.now()
        for _ in range(MAX_BURST):
            if not self._unsent or self._unsent[-1].job.arrival > now:
                break
            _PendingRequest(self, self._unsent.pop())
        if self._unsent:
            self._alarm.set(self._unsent[-1].job.arrival)

    def close(self) -> None:
        self._alarm.close()
        if self.bodies:
            self.bodies.close()
        for request in list(self.in_flight):
            request.abort("interrupted")
        for connection in [each for idle in self.idle.values() for each in idle]:
            connection.abort()


class _PendingRequest:
    def __init__(self, run: _DriverRun, outcome: Outcome) -> None:
        self._run = run
        self._outcome = outcome
        self._target = self._first_target = run.target.of(outcome.job)
        self._chat = run.bodies.take() if run.bodies else None
        self._tokens: TokenStream | None = None
        self._connection: DriverConnection | None = None
        self._connecting: asyncio.Task[None] | None = None
        timeout = min(run.timeout, self._target.client_timeout / run.clock.speedup)
        self._timer = asyncio.get_running_loop().call_later(timeout, self.abort, TIMED_OUT)
        run.in_flight.add(self)
        if len(run.in_flight) > MAX_IN_FLIGHT:
            self._end(f"not sent: {MAX_IN_FLIGHT} requests were in flight")
        else:
            self._start()

    def abort(self, cause: str) -> None:
        if self._connecting:
            self._connecting.cancel()
        if self._connection:
            self._connection.abort()
        self._end(cause)

    def _start(self) -> None:
        if idle := self._run.idle[self._target.address]:
            self._send(idle.pop())
        else:
            self._connecting = asyncio.create_task(self._connect())

    async def _connect(self) -> None:
        address = self._target.address
        try:
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: DriverConnection(self._run.idle[address]),
                address.host,
                address.port,
                ssl=_tls() if address.secure else None,
            )
        except OSError as error:
            self._end(f"could not connect ({error.strerror or type(error).__name__})")
        else:
            self._send(connection)

    def _send(self, connection: DriverConnection) -> None:
        job = self._outcome.job
        request = self._target.request(job, self._chat)
        self._connection = connection
        if self._target is self._first_target:
            self._outcome.lateness = self._run.clock.now() - job.arrival
        if self._chat is None:
            connection.send(request, self._on_response)
        else:
            self._tokens = TokenStream(self._run.clock.now)
            connection.send(request, self._on_response, self._tokens.feed)

    def _on_response(self, reply: DriverResponse) -> None:
        outcome, clock = self._outcome, self._run.clock
        self._connection = None
        if reply.error and reply.stale:
            self._connecting = asyncio.create_task(self._connect())
        elif reply.error or reply.status >= 400:
            outcome.read_server(reply.headers)
            self._end(reply.error or f"status {reply.status}")
        elif reply.status == FOLLOWED_STATUS[self._target.mode]:
            self._follow(reply.headers.get("location", ""))
        elif self._tokens and (problem := self._tokens.problem()):
            outcome.read_server(reply.headers)
            self._end(problem)
        else:
            outcome.response = clock.now() - outcome.job.arrival
            outcome.read_headers(reply.headers, clock.speedup)
            if self._tokens:
                outcome.read_tokens(self._tokens, clock.speedup)
            self._end(None)

    def _follow(self, location: str) -> None:
        try:
            self._target = Target(location)
        except ValueError:
            self._end("no Location to follow")
        else:
            self._start()

    def _end(self, error: str | None) -> None:
        self._outcome.error = error
        self._chat = None  # a cancelled timer may keep this request for a while
        self._timer.cancel()
        self._run.in_flight.remove(self)
        self._run.ended.release()
