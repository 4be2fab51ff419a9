"""One dispatcher's queue, limits and learned sizes: the object that simulator and proxy drive."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.admission.constants import (
    ALONE_ABOVE,
    FAIR_PATIENCE,
    GIVE_WAY,
    HEADROOM_KEPT_FOR,
    ORDINARY_WITHIN,
    OVERDUE_RESPONSES,
    STALL,
    STALL_SHRINKING,
)
from lagwise_balancer.admission.headroom import Headroom
from lagwise_balancer.admission.ladder import LADDER, NO_RUNG
from lagwise_balancer.admission.learning import learn
from lagwise_balancer.admission.limits import NOWHERE, Limits, ServerLoad
from lagwise_balancer.admission.overload import Overload
from lagwise_balancer.admission.queue import Queue, Visit
from lagwise_balancer.admission.sizes import RouteSizes
from lagwise_balancer.model.system import QueueSettings, System
from lagwise_balancer.policies.picker import Picker

SHED_CAUSES: Final = ("full", "timeout", "overload")


@final
class Gate:
    """The driver takes a `visit` for each request, and holds it if there is no `room` for it.

    After any event, and at `next_due`, it takes requests from `release`, or else from `shed`, until
    neither gives one. Each `on_send` has its `on_end`, and each `on_bypass` its `on_bypass_end`.
    """

    def __init__(self, picker: Picker, system: System) -> None:
        self.sizes = RouteSizes()
        self.limits = Limits()
        self.queue = Queue()
        self.overload = Overload()
        self.shed_cause = ""  # of the request that `shed` gave last
        self.servers_with_room = NOWHERE  # for the request that `release` gave last
        self.learns_sizes = False
        self._order = "fifo"
        self._timeout = math.inf
        self._max_length = math.inf
        self._planned_sizes: list[float] = []
        self._mean_size = 1.0
        self._slot_rate = 1.0
        self._progress_at = 0.0  # when the queue last moved, or began
        self._ended_at = 0.0  # the latest request of ours
        self._probe_at = math.inf
        self._refused = False  # a request has left the queue unsent since then
        self._stall: float = STALL
        self._in_flight: i64 = 0  # not counting those that bypass it
        self._giving_way_until = math.inf
        self._outcomes: i64 = 0
        self.configure(picker, system, [None] * len(picker.estimates))

    def configure(self, picker: Picker, system: System, earlier: list[int | None]) -> None:
        """All that was learned stays. `earlier` has each server's number until now, if any."""
        settings, limits = system.queue or QueueSettings("off"), self.limits
        limits.learned = settings.limit == "auto"
        limits.fixed = settings.limit if isinstance(settings.limit, int) else 0
        self.learns_sizes = system.learns_sizes
        self._order = settings.order
        self._timeout = settings.timeout or math.inf
        self._max_length = math.inf if settings.max_length is None else float(settings.max_length)
        rates = [server.slot_rate for server in system.servers]
        self._mean_size, self._slot_rate = system.mean_size, sum(rates) / len(rates)
        self._planned_sizes = [*system.few_sizes]
        uses_rates = picker.estimate != "learned" and limits.fixed == 0
        servers = []
        for number, estimate, facts in zip(earlier, picker.estimates, system.servers, strict=False):
            server = (
                ServerLoad(limits.evidence, estimate) if number is None else limits.servers[number]
            )
            server.estimate = estimate
            server.rated_slowness = self._slot_rate / facts.slot_rate if uses_rates else 1.0
            queues = self.learns_sizes and facts.discipline == "fcfs"
            server.stated_slots = facts.slots if queues else 0
            servers.append(server)
        limits.use(servers)

    def visit(self, route: bytes, value: float, now: float) -> Visit:
        if self.overload.losing:
            self.is_overloaded(now)
        return Visit(route, self.sizes.find(route), value, now)

    def is_overloaded(self, now: float) -> bool:
        """It can end by the mere passing of time, which this takes note of."""
        self.overload.on_time(self.limits.mean_work, now)
        self._update_limits()
        return self.overload.lasting

    def learned_size(self, visit: Visit) -> float:
        """In the scenario's units. A plan for a few sizes gets the nearest of them."""
        if len(self._planned_sizes) < 2:
            return visit.route.size * self._slot_rate or self._mean_size
        size = self._mean_size * self.sizes.relative(visit.route)
        return min(self._planned_sizes, key=lambda each: abs(each - size) / (each + size or 1.0))

    def room(self, visit: Visit, offered: tuple[int, ...]) -> tuple[int, ...]:
        """The servers to which a new request may go at once."""
        limits, room = self.limits, NOWHERE
        if self.queue.shared == 0:
            room = limits.room(offered, 1, self.sizes.relative(visit.route), False)
        if room or not limits.learned or limits.losing or visit.name in self.sizes.routes:
            return room
        visit.bystander = limits.bystanders.is_wave(visit, self.queue.length == 0)
        return offered if visit.bystander else NOWHERE

    def admits_at(self, visit: Visit, number: i64, now: float) -> bool:
        """For a request that must go to this server. Only a fixed limit keeps it waiting: a learned
        one serves to put off the choice of server, and here there is none.
        """
        limits, server = self.limits, self.limits.servers[number]
        if limits.fixed == 0 or server.own + server.peers < limits.fixed:
            return True
        # Peers only advise, so they cannot keep it out for good.
        return server.own == 0 and now >= visit.arrived_at + STALL * (limits.mean_work or 1.0)

    def release_sticky(self, visit: Visit, now: float) -> None:
        self._take(visit, now)

    def hold(self, visit: Visit, now: float) -> None:
        if self.queue.shared == 0 and not self._refused:
            self._progress_at = now
        self.queue.add(visit)
        self._note_queue(now)

    def withdraw(self, visit: Visit, now: float) -> None:
        """Its client has left."""
        self.queue.remove(visit)
        self._refused = True
        self.on_given_up(visit, now)
        self._note_queue(now)

    def on_given_up(self, visit: Visit, now: float) -> None:
        """By its client, or by our own timeout."""
        waited = now - visit.arrived_at
        if not visit.lost and waited > FAIR_PATIENCE * self._unloaded_time():
            visit.lost = True
            self.overload.on_gave_up(waited)
            self._note_outcome(True, now)

    def evict(self, now: float) -> Visit:
        """The oldest, when there is no server to wait for."""
        return self._take(self.queue.oldest(), now)

    def shed(self, now: float) -> Visit | None:
        queue = self.queue
        if queue.length == 0:
            return None
        visit = queue.oldest()
        if now >= visit.arrived_at + self._timeout:
            self.shed_cause = "timeout"
            self.overload.on_gave_up(self._timeout)
        elif now >= visit.arrived_at + self._useful_wait():
            self.shed_cause = "overload"
        elif float(queue.length) > self._max_length:
            self.shed_cause, visit = "full", queue.least_valuable()
        else:
            return None
        self._refused = True
        self._note_outcome(True, now)
        return self._take(visit, now)

    def release(self, offered: tuple[int, ...], now: float) -> Visit | None:
        queue, limits = self.queue, self.limits
        if queue.shared == 0:
            return None
        visit, stalled = queue.first(), now >= self._stalls_at()
        if now > self._probe_at and (probe := self._probe(offered, now)) is not None:
            visit, stalled = probe, True
        size = self.sizes.relative(visit.route)
        self.servers_with_room = limits.room(offered, queue.shared, size, stalled)
        if not stalled and self._gives_way(visit, size, now):
            return None
        self._giving_way_until = math.inf
        if self.servers_with_room or stalled:
            self._progress_at = now
        if not self.servers_with_room:
            return None
        if stalled and limits.learned and not limits.losing:
            self._stall *= STALL_SHRINKING  # so that a wave of long polls is soon let through
        return self._take(visit, now)

    def next_due(self) -> float:
        if self.queue.length == 0:
            return math.inf
        wait = min(self._timeout, self._useful_wait())
        due = min(self._stalls_at(), self._giving_way_until) if self.queue.shared > 0 else math.inf
        return min(due, self.queue.oldest().arrived_at + wait)

    def on_send(self, visit: Visit, number: i64, now: float) -> ServerLoad:
        limits = self.limits
        server = limits.servers[number]
        server.own += 1
        limits.on_change(server)
        self._in_flight += 1
        self._refused = False
        server.active_at = visit.sent_at = now
        visit.position, visit.ends_before = server.own + server.peers, server.slots.ends
        in_turn = limits.are_set() and limits.serves_in_turn(server)
        if limits.learned or visit.bystander:
            limits.bystanders.on_send(visit, server.in_line, in_turn)
        # Only at a single slot is a dear request surely in the way. Elsewhere it may only wait.
        if in_turn and limits.bystanders.present == 0:
            visit.weight = self.sizes.weight(visit.route)
        server.extra_work += visit.weight - 1.0
        return server

    def on_end(self, visit: Visit, server: ServerLoad, now: float, succeeded: bool) -> float:
        """Returns `Report.weight`."""
        limits, timed = self.limits, succeeded and now > visit.sent_at
        weight = learn(limits, self.sizes, visit, server, now) if timed else 1.0
        if server.overload_limit > 0 and limits.trusted_slots(server) == 0:
            holding = self.queue.length > 0 or self.overload.is_failing()
            binding = holding and server.own <= limits.limit(server) + 1
            limits.headroom.on_end(succeeded, self._in_flight, binding, now)
        was_passed = server.slots.ends - visit.ends_before >= visit.position
        limits.bystanders.on_end(visit, server.in_line, was_passed, server.own == 1)
        if not succeeded:
            limits.bystanders.on_failure(visit)
        server.own -= 1
        limits.on_change(server)
        self._in_flight -= 1
        self._stall = STALL
        self._ended_at, self._probe_at = now, now + limits.mean_work
        server.extra_work = server.extra_work - (visit.weight - 1.0) if server.own else 0.0
        server.active_at = now
        server.slots.on_end(now)
        limits.own_share.add(1.0)
        if not visit.lost:
            self._note_outcome(False, now)
        return weight

    def can_be_bypassed(self) -> bool:
        """Whether it neither holds a request nor needs to know this one's route."""
        limits = self.limits
        return limits.learned and not (limits.losing or self.learns_sizes or self.queue.length > 0)

    def on_bypass(self, number: i64) -> ServerLoad:
        """For a request without a visit. It counts at its server, but teaches nothing."""
        server = self.limits.servers[number]
        server.own += 1
        self.limits.on_change(server)
        return server

    def on_bypass_end(self, server: ServerLoad, now: float) -> None:
        server.own -= 1
        self.limits.on_change(server)
        self.limits.own_share.add(1.0)
        if self._in_flight > 0:  # one of those may have waited for it
            server.slots.on_end(now)

    def on_peers(self, number: i64, jobs: i64, age: float, now: float) -> None:
        """A negative age is not known."""
        server = self.limits.servers[number]
        if age >= 0.0:
            self.limits.peer_delay.add(age)
        for _ in range(min(server.peers - jobs, i64(LADDER[NO_RUNG]))):
            self.limits.own_share.add(0.0)
            if server.own > 0:  # or else no request of ours waits for it
                server.slots.on_end(now - max(age, 0.0))
        server.peers = jobs
        self.limits.on_change(server)

    def _probe(self, offered: tuple[int, ...], now: float) -> Visit | None:
        """The requests in flight may wait for calls back to us, which are of another route."""
        self._probe_at = now + self.limits.mean_work
        stuck = [each for number in offered for each in self.limits.servers[number].in_line]
        quiet = [(now - max(each.sent_at, self._ended_at), each.route.size) for each in stuck]
        if sum([time / size for time, size in quiet if size > 0.0]) < OVERDUE_RESPONSES:
            return None
        return self.queue.oldest_except({each.name for each in stuck})

    def _take(self, visit: Visit, now: float) -> Visit:
        if self.limits.until_trial > 0:
            self.limits.until_trial -= 1
        self.queue.remove(visit)
        self._note_queue(now)
        return visit

    def _note_outcome(self, lost: bool, now: float) -> None:
        self.overload.on_outcome(lost, now)
        self._outcomes += 1
        self._update_limits()

    def _update_limits(self) -> None:
        limits, losing = self.limits, self.overload.losing
        due = losing and self._outcomes >= len(limits.servers)  # O(1) a request
        if due or losing != limits.losing:
            if not limits.losing and self._outcomes > HEADROOM_KEPT_FOR:
                limits.headroom = Headroom()
            limits.losing, self._outcomes = losing, 0
            limits.reconsider_overload()

    def _note_queue(self, now: float) -> None:
        if self.queue.shared == 0:
            self._giving_way_until = math.inf
        self.overload.on_queue(self.queue.length == 0, self.limits.mean_work, now)
        self.queue.arrange(self._order, self.overload.lasting)

    def _gives_way(self, visit: Visit, size: float, now: float) -> bool:
        """Peers may hold shorter requests. If so, they take the last free slot meanwhile."""
        if (
            self._order != "shortest"
            or size < ORDINARY_WITHIN
            or len(self.servers_with_room) != 1
            or self.limits.own_share.value > ALONE_ABOVE
        ):
            return False
        if self._giving_way_until == math.inf:
            work = visit.route.size
            youth = work / (work + now - visit.arrived_at)  # so that the oldest goes first
            self._giving_way_until = now + GIVE_WAY * work * (1.0 + 2.0 * youth)
        return now < self._giving_way_until

    def _useful_wait(self) -> float:
        return self.overload.useful_wait(self._unloaded_time())

    def _unloaded_time(self) -> float:
        """Until slots are known, the mean work includes the wait at the server."""
        return min(self.limits.mean_work, math.exp(self.sizes.overall.baseline.log_time.value))

    def _stalls_at(self) -> float:
        """The requests in flight may be waiting for one that we hold, or for nothing at all."""
        return self._progress_at + self._stall * (self.limits.mean_work or 1.0)
