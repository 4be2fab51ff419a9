"""One try at one backend: here the proxy's events become health and feedback."""

from collections.abc import Callable
from typing import Final, final

from mypy_extensions import mypyc_attr

from lagwise_balancer.admission.gate import Gate
from lagwise_balancer.admission.limits import ServerLoad
from lagwise_balancer.admission.queue import Visit
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.lease import (
    Fields,
    Lease,
    Pool,
)
from lagwise_balancer.dispatcher.pool.loop_lag import LoopLag
from lagwise_balancer.dispatcher.pool.model_table import ModelTable
from lagwise_balancer.dispatcher.pool.prompt_try import PromptTry
from lagwise_balancer.dispatcher.pool.supervisor import HealthSupervisor
from lagwise_balancer.protocol.headers import JOB_HEADER

SHORT_STREAM: Final = 1.0
_JOB_HEADER: Final = JOB_HEADER.encode()


class LeaseOwner(Pool):
    """What a lease needs of its pool. Feedback channels set the last four attributes."""

    def __init__(self, pool: BackendPool) -> None:
        super().__init__()
        self.pool = pool
        self.supervisor = HealthSupervisor(pool)
        self.loop_lag = LoopLag()
        self.streams_asked = 0
        self.models: ModelTable | None = None  # while it reads prompts
        self.names_jobs = False
        self.request_fields: Fields = []
        self.read_headers: Callable[[Backend, dict[bytes, bytes]], None] | None = None

    def prompt_key(self) -> bytes:
        return self.pool.prompt_key

    def pass_over(self, backend: Backend) -> None:
        """One that refuses or drops streams always has the fewest, so it must wait for its turn."""
        backend.next_stream = self.streams_asked + len(self.pool.rotation.serving)


@final
@mypyc_attr(acyclic=True, free_list_len=1)
class BackendLease(Lease):
    def __init__(self, owner: LeaseOwner, backend: Backend, now: float, stream: bool) -> None:
        self.endpoint = backend
        self.owner = owner
        self.backend = backend
        self.ticket = backend.feedback.ticket
        self.position = backend.in_flight
        self.taken_at = now
        self.waiting = False  # for an answer to a request that was sent whole
        self.answered = False
        self.succeeded = False
        self.is_stream = stream  # it counts in `backend.streams`
        self.settled = False  # it no longer counts in `backend.in_flight`
        self.released = False
        self.cookie = b""
        self.gate: Gate | None = None  # these three while it counts against a limit
        self.visit: Visit | None = None  # but this not if it has bypassed the gate
        self.load: ServerLoad | None = None
        self.prompt = PromptTry(owner.pool, backend) if owner.reads_prompts else None
        if stream:
            backend.streams += 1

    def request_fields(self) -> Fields:
        if self.owner.names_jobs:
            return [*self.owner.request_fields, (_JOB_HEADER, self.job_name())]
        return self.owner.request_fields

    def response_cookie(self) -> bytes:
        return self.cookie

    def job_name(self) -> bytes:
        return self.backend.feedback.job_name(self.ticket)

    def on_request_sent(self) -> None:
        if not self.answered:
            self.waiting = True
            self.backend.health.on_request_sent()

    def on_response_headers(self, status: int, withheld: dict[bytes, bytes], now: float) -> None:
        self._stop_waiting()
        self.answered = True
        self.owner.supervisor.on_answer(self.backend, status, now - self.taken_at, now)
        read = self.owner.read_headers
        if read is not None and status != 101:
            read(self.backend, withheld)

    def on_trailers(self, withheld: dict[bytes, bytes]) -> None:
        read = self.owner.read_headers
        if read is not None:
            read(self.backend, withheld)

    def on_retry_after(self, seconds: float) -> None:
        self.owner.supervisor.on_retry_after(self.backend, seconds)

    def on_idle_stream(self, now: float) -> None:
        if self.settled:
            return
        if not self.is_stream:
            self.is_stream = True
            self.backend.streams += 1
        self.backend.idle_streams += 1
        self._settle(now, 0.0)

    def on_given_up(self, now: float) -> None:
        if self.gate is not None and self.visit is not None:
            self.gate.on_given_up(self.visit, self.owner.pool.scenario_time(now))

    def on_first_token(self, now: float) -> None:
        if self.prompt is not None:
            self.prompt.on_first_token(now)

    def on_response_id(self, response_id: str) -> None:
        if self.owner.models is not None:
            self.owner.models.remember(response_id, self.backend)

    def on_usage(self, prompt_tokens: int, cached_tokens: int, empty: bool) -> None:
        prompt = self.prompt
        if prompt is not None:
            prompt.prompt_tokens, prompt.cached_tokens = prompt_tokens, cached_tokens
            prompt.faulty = empty and prompt_tokens < 0  # a server may put an error in the stream

    def on_unserved(self) -> None:
        if self.prompt is not None:
            self.prompt.faulty = True

    def on_response_complete(self, status: int) -> None:
        if status == 500 or 502 <= status <= 504:
            self.owner.supervisor.on_failure(self.backend, f"status {status}")
        elif status == 200 and self.prompt is not None and self.prompt.faulty:
            self.owner.supervisor.on_failure(self.backend, "a stream without any token")
            return
        else:
            self.owner.supervisor.on_success(self.backend)
        self.succeeded = 200 <= status < 400  # a quick failure must not pass for speed

    def on_failure(self, cause: str, connected: bool, our_fault: bool) -> None:
        self.backend.stats.failures += 1
        if connected:
            self.owner.supervisor.on_failure(self.backend, cause)
        elif not our_fault:
            self.owner.supervisor.on_check(self.backend, cause, False)

    def count_response(self, status: int, seconds: float) -> None:
        self.backend.stats.count_response(status, seconds)

    def release(self, now: float) -> None:
        if self.released:
            return
        self.released = True
        self.owner.in_flight -= 1
        self._stop_waiting()
        if self.is_stream:
            self.backend.streams -= 1
            if not self.settled or now - self.taken_at < SHORT_STREAM:
                self.owner.pass_over(self.backend)
        if self.settled:
            self.backend.idle_streams -= 1
        else:
            self._settle(now, now - self.taken_at if self.succeeded else 0.0)

    def _settle(self, now: float, seconds: float) -> None:
        self.settled = True
        if self.prompt is not None:
            self.prompt.finish(now)
            self.prompt = None
        pool, gate, visit, load, weight = self.owner.pool, self.gate, self.visit, self.load, 1.0
        if gate is not None and load is not None:
            lag = self.owner.loop_lag
            lag.on_response(now - self.taken_at, now)
            gate.limits.own_delay = lag.seconds(now) * pool.speedup
            if visit is None:
                gate.on_bypass_end(load, pool.scenario_time(now))
            else:
                weight = gate.on_end(visit, load, pool.scenario_time(now), seconds > 0.0)
                if visit.weight != 1.0:
                    pool.on_extra_work(self.backend, load.extra_work)
            self.gate = None
        pool.settle(self.backend, now, self.ticket, self.position, seconds, weight)
        pool.note_room()

    def _stop_waiting(self) -> None:
        if self.waiting:
            self.waiting = False
            self.backend.health.waiting -= 1
