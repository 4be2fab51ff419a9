"""Gives each request a lease on a `BackendPool`: at once, or after probes or the queue."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from time import monotonic
from typing import Final, cast, final

from lagwise_balancer.admission.queue import Visit
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_lease import BackendLease, LeaseOwner
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.holding import NO_BACKEND, Holder
from lagwise_balancer.dispatcher.pool.lease import (
    Demand,
    Endpoint,
    Hold,
    Lease,
    OwnAnswer,
    Unavailable,
    Wait,
)
from lagwise_balancer.dispatcher.pool.model_table import demand_of
from lagwise_balancer.dispatcher.pool.sticky import TOP_LEVEL_POOL, StickyCookie
from lagwise_balancer.model.job import RequestFacts
from lagwise_balancer.protocol.openai.models import NOT_FOUND
from lagwise_balancer.scenario.affinity import StickySettings

Prober = Callable[[list[Backend]], Awaitable[list[Backend]]]
NO_MODEL: Final = OwnAnswer(404, NOT_FOUND)
NO_MODEL_YET: Final = Unavailable("no backend lists this model, but one that is down may have it")

log: Final = logging.getLogger("lagwise")


@final
class LeasingPool(LeaseOwner):
    def __init__(self, pool: BackendPool) -> None:
        super().__init__(pool)
        self.holder = Holder(pool, self, self._send, self._awaits_checks, self._narrow)
        self.probe: Prober | None = None  # set by a feedback channel; returns those to choose among
        self.sticky: StickyCookie | None = None
        self._warned_of_no_secret = False

    def use_cookie(self, settings: StickySettings | None, pool: str, names: Sequence[str]) -> None:
        """After each change of the backends, which `names` follow."""
        if settings is None:
            self.sticky = None
            return
        self.sticky = StickyCookie(settings, pool, self.pool.backends, names)
        if not settings.secrets and not self._warned_of_no_secret:
            self._warned_of_no_secret = True
            log.warning(
                "%spolicy.sticky has no secret_file, so a client can test a guess of a backend's "
                "address against its cookie",
                "" if pool == TOP_LEVEL_POOL else f"pools.{pool}.",
            )

    def acquire(
        self, request: RequestFacts, now: float, opens_stream: bool
    ) -> Lease | Wait | Hold | Unavailable:
        if self.models is not None:
            if (demand := self.models.awaiting_lists(request)) is not None:
                return Wait(partial(self._after_lists, request, demand, opens_stream))
            if (seconds := self._stagger(request)) > 0.0:
                return Wait(partial(self._after_stagger, request, seconds))
        if self.sticky is not None and (backend := self._named_by_cookie(request)) is not None:
            return self._admit_sticky(request, now, backend, opens_stream)
        if self.probe is not None or self._awaits_checks():
            return Wait(partial(self._after_waiting, request, opens_stream))
        return self._admit(request, now, None, opens_stream)

    def acquire_at(self, request: RequestFacts, now: float, endpoint: Endpoint) -> Lease | None:
        backend = cast(Backend, endpoint)
        backends = self.pool.backends
        if not (0 <= backend.server < len(backends) and backends[backend.server] is backend):
            return None  # it has left, or belongs to another pool
        if backend.draining or not (backend.health.up or backend.serving):
            return None
        return cast(Lease, self._lease(request, now, (backend.server,), None, False))

    def can_retry(self, tried: list[Endpoint], demand: Demand | None = None) -> bool:
        if self.models is not None and demand is not None:
            return len(self.models.offer(demand, (), tried)) > 0
        return len(self.pool.rotation.untried(tried)) > 0

    def retry(
        self, request: RequestFacts, now: float, tried: list[Endpoint] | None, opens_stream: bool
    ) -> Lease | Unavailable:
        offered, backend = self.pool.rotation.offer(tried), self._named_by_cookie(request)
        if backend is not None and (tried is None or backend not in tried):
            offered = (backend.server,)
        elif self.models is not None:
            offered = self._narrow(request, offered, tried)
        return self._lease(request, now, offered, None, opens_stream)

    def _named_by_cookie(self, request: RequestFacts) -> Backend | None:
        sticky = self.sticky
        backend = None if sticky is None else sticky.backend_of(sticky.token_in(request))
        if backend is not None and self.models is not None:
            return backend if backend.server in self._narrow(request, (backend.server,)) else None
        return backend

    def _narrow(
        self, request: RequestFacts, offered: tuple[int, ...], tried: list[Endpoint] | None = None
    ) -> tuple[int, ...]:
        """To the backends that have the request's model. It may go beyond `offered` for them."""
        if self.models is None or (demand := demand_of(request)) is None:
            return offered
        return self.models.offer(demand, offered, tried)

    async def _after_lists(
        self, request: RequestFacts, demand: Demand, stream: bool
    ) -> Lease | Hold | Unavailable:
        models = self.models
        self.in_flight += 1  # so that the limit on requests bounds those that wait here
        try:
            if models is not None and demand.wants_list:
                if (listing := await models.list_for(demand.credentials)) is not None:
                    return OwnAnswer(200, listing)
            elif models is not None:
                await models.refresh(demand)
                if self.pool.backends and not models.takers(demand):
                    return NO_MODEL if models.has_every_list() else NO_MODEL_YET
        finally:
            self.in_flight -= 1
        return await self._after_waiting(request, stream)

    def _stagger(self, request: RequestFacts) -> float:
        """In real seconds. A request that a cookie places needs no decision, and so no wait."""
        pool = self.pool
        if not pool.picker.staggers or not pool.backends or self._named_by_cookie(request):
            return 0.0
        return pool.picker.stagger(request) / pool.speedup

    async def _after_stagger(
        self, request: RequestFacts, seconds: float
    ) -> Lease | Hold | Unavailable:
        self.in_flight += 1
        try:
            await asyncio.sleep(seconds)
        finally:
            self.in_flight -= 1
        return await self._after_waiting(request, False)

    def _offer_for_stream(self, offered: tuple[int, ...]) -> tuple[int, ...]:
        """Open streams are no part of a queue, so the policy alone would not spread them."""
        self.streams_asked += 1
        backends = [self.pool.backends[server] for server in offered]
        backends = [each for each in backends if each.next_stream <= self.streams_asked] or backends
        least = min([(backend.streams + 1) / backend.rate for backend in backends])
        return tuple([each.server for each in backends if (each.streams + 1) / each.rate == least])

    def _awaits_checks(self) -> bool:
        """Whether the only backends are new ones, as after a reload that replaced them all."""
        return self.supervisor.awaits_first_checks and not self.pool.rotation.serving

    async def _after_waiting(
        self, request: RequestFacts, stream: bool
    ) -> Lease | Hold | Unavailable:
        while self._awaits_checks():
            await self.supervisor.next_update()
        if (backend := self._named_by_cookie(request)) is not None:
            return self._admit_sticky(request, monotonic(), backend, stream)
        probe, probed = self.probe, None
        if probe is not None and not stream:
            probed = await probe(self.pool.query(monotonic()))
        return self._admit(request, monotonic(), probed, stream)

    def _admit(
        self, request: RequestFacts, now: float, probed: list[Backend] | None, opens_stream: bool
    ) -> Lease | Hold | Unavailable:
        pool, gate = self.pool, self.pool.gate
        if gate is None or opens_stream or not pool.rotation.serving:
            offered = pool.rotation.offer(None)
            if self.models is not None:
                offered = self._narrow(request, offered)
                if probed is not None:
                    probed = [each for each in probed if each.server in offered]
            return self._lease(request, now, offered, probed, opens_stream)
        if self.loop_lag.dominates(now) and gate.can_be_bypassed() and self.models is None:
            lease = self._send(request, now, pool.rotation.offer(None), None, probed)
            lease.gate, lease.load = gate, gate.on_bypass(lease.backend.server)
            return lease
        visit = gate.visit(request.route(), request.value, pool.scenario_time(now))
        offered = pool.rotation.preview()
        if self.models is not None and (own := self._narrow(request, offered)) != offered:
            if not own:
                return NO_BACKEND
            room = self.holder.room_among(gate, visit, own)
            if not room:
                return self.holder.hold(gate, request, visit, now, own)
        else:
            room = gate.room(visit, offered)
            if not room:
                return self.holder.hold(gate, request, visit, now)
        pool.rotation.earn_credit()
        if probed is not None:
            probed = [each for each in probed if each.server in room]
        return self._send(request, now, room, visit, probed)

    def _admit_sticky(
        self, request: RequestFacts, now: float, backend: Backend, opens_stream: bool
    ) -> Lease | Hold:
        pool, gate, visit = self.pool, self.pool.gate, None
        if gate is not None and not opens_stream:
            visit = gate.visit(request.route(), request.value, pool.scenario_time(now))
            if not self.holder.room_among(gate, visit, (backend.server,)):
                return self.holder.hold(gate, request, visit, now, (backend.server,))
        pool.rotation.earn_credit()
        return self._send(request, now, (backend.server,), visit, None, opens_stream)

    def _lease(
        self,
        request: RequestFacts,
        now: float,
        offered: tuple[int, ...],
        probed: list[Backend] | None,
        opens_stream: bool,
    ) -> Lease | Unavailable:
        if not offered:
            return NO_BACKEND
        gate, visit = self.pool.gate, None
        if opens_stream:
            if not self.pool.picker.goes_by_key(request):
                offered = self._offer_for_stream(offered)
        elif gate is not None:  # it counts against the limits, but does not wait for them
            visit = gate.visit(request.route(), request.value, self.pool.scenario_time(now))
            offered = gate.limits.with_room(offered) or offered
        return self._send(request, now, offered, visit, probed, opens_stream)

    def _send(
        self,
        request: RequestFacts,
        now: float,
        offered: tuple[int, ...],
        visit: Visit | None,
        probed: list[Backend] | None = None,
        opens_stream: bool = False,
    ) -> BackendLease:
        pool, gate = self.pool, self.pool.gate
        if gate is not None and visit is not None and gate.learns_sizes:
            request.size = gate.learned_size(visit)
        sticky, cookie = self.sticky, b""
        if sticky is None:
            backend = pool.assign(now, request, offered, probed)
        else:
            token = sticky.token_in(request)
            named = sticky.backend_of(token)
            if named is not None and offered == (named.server,):
                backend = named
                pool.assign_sticky(now, request, backend)
            else:
                backend = pool.assign(now, request, offered, probed)
            cookie = sticky.to_set(request, token, backend)
        self.in_flight += 1
        self.supervisor.on_send(backend)
        lease = BackendLease(self, backend, now, opens_stream)
        lease.cookie = cookie
        if gate is not None and visit is not None:
            load = gate.on_send(visit, backend.server, pool.scenario_time(now))
            lease.gate, lease.visit, lease.load = gate, visit, load
            if visit.weight != 1.0:
                pool.on_extra_work(backend, load.extra_work)
        return lease
