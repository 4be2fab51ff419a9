"""How many requests each server has and may have, and so which servers have room for one more."""

import math
from typing import Final, final

from mypy_extensions import i64

from lagwise_balancer.admission.bystanders import Bystanders
from lagwise_balancer.admission.constants import (
    ALONE_ABOVE,
    CLEARLY_FASTER,
    FAST_SERVER_PATIENCE,
    HARMLESS_REPLICAS,
    LOSS_MEMORY,
    MAX_IDLE,
    MAX_STRETCH_QUEUE,
    ORDINARY_WITHIN,
    SHARE_MEMORY,
    STRETCH_SCALE,
    TRIAL_INTERVAL,
    UNEQUAL_FROM,
    VARIANCE_MEMORY,
)
from lagwise_balancer.admission.headroom import Headroom
from lagwise_balancer.admission.ladder import LADDER, NO_RUNG
from lagwise_balancer.admission.queue import Visit
from lagwise_balancer.admission.slots import Evidence, RecentMinimum, SlotLearner
from lagwise_balancer.admission.slowdown import Slowdown
from lagwise_balancer.admission.vacancies import Vacancies
from lagwise_balancer.estimators.estimates import Estimate
from lagwise_balancer.estimators.running_mean import RunningMean

NOWHERE: Final[tuple[int, ...]] = ()


@final
class ServerLoad:
    """It stays the same object for as long as its server is in the pool."""

    def __init__(self, pool: Evidence, estimate: Estimate) -> None:
        self.estimate = estimate
        self.rated_slowness = 1.0  # by the given rates, for a policy that learns no speeds
        self.stated_slots: i64 = 0  # for a policy that relies on them anyway
        self.own: i64 = 0
        self.peers: i64 = 0
        self.extra_work = 0.0  # the sum of (weight - 1) over our requests
        self.active_at = 0.0  # when it was last sent a request of ours, or answered one
        self.in_line: list[Visit] = []  # see `bystanders`
        self.slots = SlotLearner(pool)
        self.slowdown = Slowdown()
        self.overload_limit: i64 = 0  # it stays for as long as the losses last
        self.changed = False  # since `Limits` last counted it, which gave the next three
        self.place: i64 = -1  # among the offered servers
        self.unlimited = False
        self.full = False

    def assumed_slots(self) -> i64:
        """0 if they are not known."""
        rung = self.slots.rung()
        return self.stated_slots if rung == NO_RUNG else i64(LADDER[rung])

    def slowness(self) -> float:
        return self.estimate.slowness() * self.rated_slowness


@final
class Limits:
    """No held request of ours exceeds a fixed limit. A learned one is a guess, and gives way to a
    long queue, to a stall, and to trials that show whether it still holds.

    A request's cost must not grow with the pool, so only the servers that have changed are counted
    again. Whoever changes a server's requests or its evidence calls `on_change`.
    """

    def __init__(self) -> None:
        self.servers: list[ServerLoad] = []
        self.fixed: i64 = 0
        self.learned = False  # with neither, there is no limit
        self.evidence = Evidence()
        self.bystanders = Bystanders()
        self.slowdown = Slowdown()
        self.headroom = Headroom()
        self.mean_work = 0.0
        self.work = RunningMean(VARIANCE_MEMORY)
        self.squared_work = RunningMean(VARIANCE_MEMORY)
        self.least_time = RecentMinimum()
        self.least_work = RecentMinimum()  # of requests that waited at the server
        self.peer_delay = RunningMean(LOSS_MEMORY)
        self.own_delay = 0.0  # for which a response waits in a busy dispatcher
        self.losing = False  # many clients get no answer in time
        self.until_trial: i64 = TRIAL_INTERVAL  # below 1, a trial is due
        self.own_share = RunningMean(SHARE_MEMORY)  # of the requests that end
        self.own_share.add(1.0)
        self._vacancies = Vacancies(NOWHERE, [], [])
        self._unlimited: i64 = 0  # of the offered servers
        self._changed: list[ServerLoad] = []
        self._counted_rung: i64 = NO_RUNG  # these three are what all limits depend on
        self._counted_factor: i64 = 0
        self._counted_trust = False

    def use(self, servers: list[ServerLoad]) -> None:
        """Also after a change of `fixed` or `learned`."""
        self._forget_count()
        self.servers = servers

    def on_change(self, server: ServerLoad) -> None:
        if not server.changed and server.place >= 0:
            server.changed = True
            self._changed.append(server)

    def are_set(self) -> bool:
        return self.learned or self.fixed > 0

    def limit(self, server: ServerLoad) -> i64:
        """0 for none."""
        if not self.learned:
            return self.fixed
        return self.trusted_slots(server) or server.overload_limit * self.headroom.current.factor

    def trusted_slots(self, server: ServerLoad) -> i64:
        rung = server.slots.rung()
        return i64(LADDER[rung]) if rung != NO_RUNG and self._trusts_slots() else i64(0)

    def serves_in_turn(self, server: ServerLoad) -> bool:
        """Whether it has one slot. Stale counts of peers can hide that at a single server."""
        slots = server.assumed_slots()
        return slots == 1 or (slots > 0 and self.evidence.accepted == 0)

    def room(
        self, offered: tuple[int, ...], waiting: i64, size: float, stalled: bool
    ) -> tuple[int, ...]:
        """For the first of `waiting` requests, whose size is relative to the mean."""
        if not self._any_full(offered):
            return offered
        # Peers do not tell what they hold. It is taken to be in proportion to what they send.
        queue = 1.0 + float(waiting - 1) * self._replicas()
        long_queue = self._stretching_queue() * float(len(offered))
        useless = long_queue < 1.0 or self._shares_unequal_servers(offered, size)
        if self.learned and useless and not self.losing:
            return offered
        if free := self._vacancies.free():
            if stalled or queue > self._queue_for_faster(offered, free) * min(size, 1.0):
                return free
            # With much room left, the full servers may only seem fast, or be shared with others.
            if 2.0 * self._speed(free) <= self._speed(offered):
                return NOWHERE
            return offered if self.learned else free
        if not self.learned:  # peers only advise, so they cannot keep us out for good
            starved = stalled and not any(self.servers[each].own > 0 for each in offered)
            return offered if starved else NOWHERE
        if stalled or queue >= long_queue:
            stretched = [each for each in offered if self._can_stretch(self.servers[each])]
            return offered if stalled and not stretched else tuple(stretched)
        return self._trial(offered) if self.until_trial <= 0 else NOWHERE

    def with_room(self, offered: tuple[int, ...]) -> tuple[int, ...]:
        return self._vacancies.free() if self._any_full(offered) else offered

    def reconsider_overload(self) -> None:
        for server in self.servers:
            before = server.overload_limit
            if not self.losing:
                server.overload_limit = 0
            elif before == 0:
                server.overload_limit = server.slowdown.limit(self.slowdown)
            if server.overload_limit != before:
                self.on_change(server)

    def round_trip(self) -> float:
        """A request that waits at the server starts without one, so its least work is lower."""
        time, work = self.least_time.value(), self.least_work.value()
        return time - work if work < time else 0.0

    def _trusts_slots(self) -> bool:
        return self.bystanders.present <= 0 and self._idle_time() <= MAX_IDLE * self.mean_work

    def _any_full(self, offered: tuple[int, ...]) -> bool:
        """None counts as full while one has no limit: it would get all that the others have no room
        for. If any is full, `_vacancies` is up to date.
        """
        if not offered or self.limit(self.servers[offered[0]]) == 0:
            return False
        rung, factor = self.evidence.accepted, self.headroom.current.factor
        trust = self.learned and self._trusts_slots()
        if (
            offered is not self._vacancies.offered
            or trust != self._counted_trust
            or (trust and rung != self._counted_rung)
            or factor != self._counted_factor
        ):
            self._counted_rung, self._counted_factor, self._counted_trust = rung, factor, trust
            self._count_all(offered)
        while self._changed:
            server = self._changed.pop()
            server.changed, was_full = False, server.full
            self._unlimited -= i64(server.unlimited)
            self._count(server)
            if server.full and not was_full:
                self._vacancies.fill(server.place)
            elif was_full and not server.full:
                self._vacancies.vacate(server.place)
        return self._unlimited == 0 and len(self._vacancies.full) > 0

    def _count_all(self, offered: tuple[int, ...]) -> None:
        self._forget_count()
        full: list[int] = []
        free: list[int] = []
        for place, number in enumerate(offered):
            server = self.servers[number]
            server.place = place
            self._count(server)
            if server.full:
                full.append(place)
            else:
                free.append(number)
        self._vacancies = Vacancies(offered, full, free)

    def _count(self, server: ServerLoad) -> None:
        limit = self.limit(server)
        server.unlimited = limit == 0
        server.full = limit > 0 and server.own + server.peers >= limit
        self._unlimited += i64(server.unlimited)

    def _forget_count(self) -> None:
        for number in self._vacancies.offered:
            server = self.servers[number]
            server.place, server.changed = -1, False
        self._vacancies, self._unlimited = Vacancies(NOWHERE, [], []), 0
        self._changed.clear()

    def _shares_unequal_servers(self, offered: tuple[int, ...], size: float) -> bool:
        """Peers' late reports leave the fast servers idle. Only a better order makes up for it."""
        if self.own_share.value > ALONE_ABOVE or not 1.0 / ORDINARY_WITHIN < size < ORDINARY_WITHIN:
            return False
        slowness = [self.servers[each].slowness() for each in offered]
        return max(slowness) > UNEQUAL_FROM * min(slowness)

    def _idle_time(self) -> float:
        """For which holding leaves a slot empty after each request."""
        return self.round_trip() + self.peer_delay.value + self.own_delay

    def _can_stretch(self, server: ServerLoad) -> bool:
        slots = self.trusted_slots(server)
        return slots > 0 and server.own + server.peers <= slots + slots // 2

    def _speed(self, numbers: tuple[int, ...]) -> float:
        return sum([1.0 / self.servers[each].slowness() for each in numbers])

    def _replicas(self) -> float:
        return 1.0 / max(self.own_share.value, 1.0 / SHARE_MEMORY)

    def _queue_for_faster(self, offered: tuple[int, ...], free: tuple[int, ...]) -> float:
        """The requests that faster servers would start in the time that a slow one would lose."""
        full, fastest_full = self._vacancies.full, math.inf
        for place in full:
            fastest_full = min(fastest_full, self.servers[offered[place]].slowness())
        slowness = math.inf  # of the fastest free server, so only a full one can be faster
        for number in free:
            slowness = min(slowness, self.servers[number].slowness())
            if slowness / fastest_full <= CLEARLY_FASTER:
                return 0.0
        starts = 0.0
        for place in full:
            server = self.servers[offered[place]]
            if (ratio := slowness / server.slowness()) > CLEARLY_FASTER:
                starts += float(self.limit(server)) * (ratio - 1.0)
        return FAST_SERVER_PATIENCE * starts

    def _stretching_queue(self) -> float:
        """For each server. Holding leaves a slot idle for a round trip, which delays the whole
        queue. In return it keeps one request from waiting behind a long one.
        """
        contention = max(1.0, self._replicas() / HARMLESS_REPLICAS)
        mean, idle = self.work.value, self.round_trip() + contention * self.peer_delay.value
        if idle * mean == 0.0:
            return MAX_STRETCH_QUEUE
        variability = self.squared_work.value / (mean * mean) - 1.0
        return min(MAX_STRETCH_QUEUE, STRETCH_SCALE * variability * mean / idle)

    def _trial(self, offered: tuple[int, ...]) -> tuple[int, ...]:
        """At the server that has been quiet for longest: its requests may be no work at all."""
        quietest = offered[0]
        for number in offered:
            if self.servers[number].active_at < self.servers[quietest].active_at:
                quietest = number
        self.until_trial = TRIAL_INTERVAL if self.until_trial == 0 else self.until_trial + 1
        return (quietest,)
