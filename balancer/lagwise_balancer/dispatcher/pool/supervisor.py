"""Turns what happens at the backends into their health, and their health into the rotation."""

import asyncio
import logging
import math
from collections.abc import Callable
from time import monotonic
from typing import Final, final

from lagwise_balancer.common.network import REFUSED, TIMED_OUT
from lagwise_balancer.dispatcher.pool import outliers
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool

# An update visits every backend. So a larger pool than this rests after one, and the changes that
# come meanwhile share the next. A backend that fails still leaves the rotation at once.
MAX_SMALL_POOL: Final = 64
REST_PER_BACKEND: Final = 1e-5  # seconds

log: Final = logging.getLogger("lagwise")


@final
class HealthSupervisor:
    def __init__(self, pool: BackendPool) -> None:
        self.pool = pool
        self.rotation = pool.rotation
        self.successes = 0
        self.awaits_first_checks = False
        self.ejects_frozen = True
        self.on_recovery: Callable[[Backend], None] | None = None
        self._updated = asyncio.Event()
        self._rests_until = 0.0
        self._next_update: asyncio.TimerHandle | None = None

    def update_rotation(self) -> None:
        if self._next_update is not None:
            self._next_update.cancel()
            self._next_update = None
        self.rotation.update(self.pool.backends, monotonic())
        self._rests_until = monotonic() + REST_PER_BACKEND * len(self.pool.backends)
        self.awaits_first_checks = any(
            each.health.awaits_first_check for each in self.pool.backends
        )
        self._updated.set()
        self._updated.clear()
        self.pool.note_room()

    async def next_update(self) -> None:
        await self._updated.wait()

    def on_tick(self, seconds: float) -> None:
        """Ejections and slow starts end with time alone, and silence grows with it."""
        now, refusals = monotonic(), False
        for backend in self.pool.backends:
            health = backend.health
            refusals = refusals or health.refusal_rate >= outliers.MIN_REFUSAL_RATE
            if health.waiting:
                health.silent_for += seconds
                if health.late_requests and not health.frozen and self.ejects_frozen:
                    others = outliers.others_of(backend, self.rotation.serving)
                    if self.rotation.may_eject(backend) and outliers.is_frozen(health, others, now):
                        health.frozen = True
                        self._eject(backend, f"it has answered nothing for {health.silent_for:g} s")
        if refusals or not self.rotation.is_settled:
            self.update_rotation()
        else:
            self.pool.note_room()

    def on_check(self, backend: Backend, fault: str | None, reachable: bool) -> None:
        """A health check has ended, or a connect has failed."""
        backend.health.times_out = fault is not None and TIMED_OUT in fault
        was_new = backend.health.awaits_first_check
        if fault is None and backend.health.misses and self.on_recovery is not None:
            self.on_recovery(backend)  # it may have been restarted, even if it was never down
        if backend.health.on_check(fault is None, reachable, monotonic()):
            if fault is not None or not was_new:
                log.warning(
                    "%s: %s", backend.url, "is up" if fault is None else f"is down: {fault}"
                )
            self._on_change(None if backend.health.up else backend)
        if fault is not None and (REFUSED in fault or not backend.health.up):
            self.pool.forget_cache(backend, monotonic())

    def on_send(self, backend: Backend) -> None:
        if backend.health.frozen and self.rotation.may_eject(backend):
            self._eject(backend, "one request is trying whether it answers again")

    def on_answer(self, backend: Backend, status: int, seconds: float, now: float) -> None:
        health = backend.health
        if health.on_answer(seconds, status == 429, now):
            log.warning("%s: answers again", backend.url)
            self._on_change(None)
        # Until the next tick, one that refuses at once would draw nearly every request.
        if status == 429 and backend.serving and backend.credit == math.inf:
            self._limit_if_full(backend)
        if not health.up and health.responses_prove_health():
            self.on_check(backend, None, True)

    def on_success(self, backend: Backend) -> None:
        self.successes += 1
        backend.health.on_success()

    def on_failure(self, backend: Backend, cause: str) -> None:
        health, rotation = backend.health, self.rotation
        if not backend.serving:
            return
        health.on_failure(self.successes)
        # If the failures only moved here with the traffic, the requests are at fault.
        moved_here = rotation.ejected > 0 and self.successes == health.pool_successes_then
        if (
            health.failures >= health.rules.eject_after
            and not moved_here
            and rotation.may_eject(backend)
            and outliers.fails_more(health, outliers.others_of(backend, rotation.serving))
        ):
            self._eject(backend, cause)

    def on_retry_after(self, backend: Backend, seconds: float) -> None:
        health = backend.health
        seconds = min(seconds, health.rules.eject_for)
        others = outliers.others_of(backend, self.rotation.serving)
        if (
            seconds > 0.0
            and self.rotation.may_eject(backend)
            and outliers.is_surely_full(health, others)
        ):
            health.ejected_until = monotonic() + seconds
            log.warning("%s: ejected for %.3g s: status 429 with Retry-After", backend.url, seconds)
            self._on_change(backend)

    def _on_change(self, leaving: Backend | None) -> None:
        rest = self._rests_until - monotonic()
        if (
            len(self.pool.backends) <= MAX_SMALL_POOL
            or rest <= 0.0
            or not (leaving is None or self.rotation.take_out(leaving))
        ):
            self.update_rotation()
        elif self._next_update is None:
            self._next_update = asyncio.get_running_loop().call_later(rest, self.update_rotation)

    def _limit_if_full(self, backend: Backend) -> None:
        if outliers.is_full(backend.health, outliers.others_of(backend, self.rotation.serving)):
            self._on_change(None)

    def _eject(self, backend: Backend, cause: str) -> None:
        now = monotonic()
        backend.health.eject(now)
        seconds = backend.health.ejected_until - now
        log.warning("%s: ejected as an outlier for %.3g s: %s", backend.url, seconds, cause)
        self._on_change(backend)
