"""The live side of the queue: its timer, and the way from a held request to its lease."""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import Final, final

from lagwise_balancer.admission.gate import SHED_CAUSES, Gate
from lagwise_balancer.admission.queue import Queue, Visit
from lagwise_balancer.common.histogram import TimeHistogram, edges_between
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.lease import Hold, Lease, Pool, Unavailable
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.model.system import System

NO_BACKEND: Final = Unavailable("no backend is available")
_REFUSALS: Final = {
    "full": Unavailable("the queue is full", "full"),
    "timeout": Unavailable("no backend had room in time", "timeout"),
    "overload": Unavailable("the backends are overloaded", "overload"),
}
MIN_TIMER: Final = 0.001  # the event loop's resolution

# Takes a lease at one of these servers.
Sender = Callable[[RequestFacts, float, tuple[int, ...], Visit], Lease]
# Gives the servers that have the request's model: among these if it can, and otherwise beyond them.
Narrower = Callable[[RequestFacts, tuple[int, ...]], tuple[int, ...]]
Line = tuple[Backend, ...]


@final
class HeldRequest(Hold):
    def __init__(self, holder: "Holder", gate: Gate, request: RequestFacts, visit: Visit) -> None:
        super().__init__(gate.queue.length, gate.limits.learned and not gate.limits.losing)
        self.holder = holder
        self.gate = gate
        self.request = request
        self.visit = visit
        self.line: Line = ()  # the only backends that it waits for, if not any will do
        self.outcome: Lease | Unavailable | None = None  # until the proxy has been told

    def cancel(self, now: float) -> None:
        outcome, self.outcome = self.outcome, None
        if isinstance(outcome, Lease):
            outcome.release(now)
        elif self.visit.number > 0:
            self.holder.withdraw(self, now)

    def deliver(self) -> None:
        outcome, self.outcome = self.outcome, None
        if outcome is not None and self.on_outcome is not None:
            self.on_outcome(outcome)


@final
class Holder:
    """A lease is taken as soon as there is room, so that no new request gets there first. The proxy
    hears of it in the next turn of the event loop, and so never in the middle of another request.
    """

    def __init__(
        self,
        pool: BackendPool,
        owner: Pool,
        send: Sender,
        awaits_backends: Callable[[], bool],
        narrow: Narrower,
    ) -> None:
        self.pool = pool
        self.owner = owner
        self.send = send
        self.narrow = narrow
        self.awaits_backends = awaits_backends
        self.held_times = TimeHistogram(edges_between(0.0005, 100.0))
        self.shed = dict.fromkeys(SHED_CAUSES, 0)
        self.withdrawn = 0
        # Those that a cookie or a model ties to some backends, oldest first. No line is empty.
        self._lines: dict[Line, OrderedDict[HeldRequest, None]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    def configure(self, system: System, earlier: list[int | None], longest_wait: float) -> None:
        """`earlier` has each backend's number until now. `longest_wait` is in real seconds."""
        pool, queue = self.pool, system.queue
        if queue is not None and queue.timeout is None:
            system = replace(system, queue=replace(queue, timeout=longest_wait * pool.speedup))
        if pool.gate is not None:
            pool.gate.configure(pool.picker, system, earlier)
        elif system.holds_jobs or system.learns_sizes:
            pool.gate = Gate(pool.picker, system)

    def close_unused_gate(self, system: System) -> None:
        """Once the rotation is up to date, which has let every held request go."""
        gate = self.pool.gate
        if gate is not None and not (system.holds_jobs or system.learns_sizes or gate.queue.length):
            self.pool.gate = None

    def room_among(self, gate: Gate, visit: Visit, servers: tuple[int, ...]) -> tuple[int, ...]:
        """For a new request that only these servers can take."""
        if self._lines and self._line_of(servers) in self._lines:
            return ()
        return tuple([each for each in servers if gate.admits_at(visit, each, visit.arrived_at)])

    def hold(
        self,
        gate: Gate,
        request: RequestFacts,
        visit: Visit,
        now: float,
        servers: tuple[int, ...] = (),
    ) -> Hold:
        """With `servers`, the request waits for those for as long as they take requests."""
        held = visit.owner = HeldRequest(self, gate, request, visit)
        if servers:
            visit.sticky = True
            self._join_line(held, servers)
        gate.hold(visit, self.pool.scenario_time(now))
        self.owner.in_flight += 1
        self.move()
        return held

    def withdraw(self, held: HeldRequest, at: float) -> None:
        now = self.pool.scenario_time(at)
        held.gate.withdraw(held.visit, now)
        self.withdrawn += 1
        self._note_exit(held.visit, now)
        self.move()

    def move(self) -> None:
        pool, gate, at = self.pool, self.pool.gate, monotonic()
        if gate is None:
            return
        now = pool.scenario_time(at)
        if self._lines:
            self._dissolve_lines(gate)
        while gate.queue.length > 0:
            offered = pool.rotation.for_held()
            sticky = self._next_sticky(gate, now) if self._lines else None
            yields = sticky is None or _is_ahead(gate.queue, sticky.visit)
            if yields and (visit := gate.release(offered, now)) is not None:
                held = self._note_exit(visit, now)
                self._send(held, at, gate.servers_with_room)
            elif sticky is not None:
                room = _with_room(gate, sticky, now)
                gate.release_sticky(sticky.visit, now)
                held = self._note_exit(sticky.visit, now)
                self._send(held, at, room)
            elif (visit := gate.shed(now)) is not None:
                held = self._note_exit(visit, now)
                self.shed[gate.shed_cause] += 1
                held.outcome = _REFUSALS[gate.shed_cause]
            elif not offered and not self.awaits_backends():
                held = self._note_exit(gate.evict(now), now)
                held.outcome = NO_BACKEND
            else:
                break
            asyncio.get_running_loop().call_soon(held.deliver)
        pool.on_room = self.move if gate.queue.length > 0 else None
        if (due := gate.next_due()) < self._timer_due:  # an early alarm does no harm
            if self._timer is not None:
                self._timer.cancel()
            delay = max(MIN_TIMER, (due - now) / pool.speedup)
            self._timer = asyncio.get_running_loop().call_later(delay, self._on_timer)
            self._timer_due = due

    def _send(self, held: HeldRequest, at: float, room: tuple[int, ...]) -> None:
        """The lists of models may have changed while it waited, and they overrule a limit."""
        self.pool.rotation.earn_credit()
        if self.pool.picker.reads_prompts:
            room = self.narrow(held.request, room)
        held.outcome = self.send(held.request, at, room, held.visit) if room else NO_BACKEND

    def _line_of(self, servers: tuple[int, ...]) -> Line:
        return tuple([self.pool.backends[server] for server in servers])

    def _join_line(self, held: HeldRequest, servers: tuple[int, ...]) -> None:
        held.line = self._line_of(servers)
        self._lines.setdefault(held.line, OrderedDict())[held] = None

    def _dissolve_lines(self, gate: Gate) -> None:
        """Those whose backends take no more requests now wait for any that has their model."""
        serving = self.pool.rotation.numbers
        for line in [each for each in self._lines if not _is_served(each)]:
            for held in self._lines.pop(line):
                held.line, servers = (), self.narrow(held.request, serving)
                if servers != serving and _is_served(self._line_of(servers)):
                    self._join_line(held, servers)
                else:
                    gate.queue.share(held.visit)

    def _next_sticky(self, gate: Gate, now: float) -> HeldRequest | None:
        """The oldest head of a line that has a backend with room. Lines may share backends."""
        oldest: HeldRequest | None = None
        for line in self._lines.values():
            held = next(iter(line))
            is_older = oldest is None or held.visit.number < oldest.visit.number
            if is_older and _with_room(gate, held, now):
                oldest = held
        return oldest

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self.move()

    def _note_exit(self, visit: Visit, now: float) -> HeldRequest:
        held: HeldRequest = visit.owner
        visit.owner = None
        if held.line:
            del self._lines[held.line][held]
            if not self._lines[held.line]:
                del self._lines[held.line]
        self.owner.in_flight -= 1
        self.held_times.add((now - visit.arrived_at) / self.pool.speedup)
        return held


def _is_served(line: Line) -> bool:
    return any(backend.serving for backend in line)


def _with_room(gate: Gate, held: HeldRequest, now: float) -> tuple[int, ...]:
    servers = [backend.server for backend in held.line if backend.serving]
    return tuple([server for server in servers if gate.admits_at(held.visit, server, now)])


def _is_ahead(queue: Queue, sticky: Visit) -> bool:
    """Whether the next request for any backend came first. So neither kind starves the other."""
    return queue.shared > 0 and queue.first().number < sticky.number
