"""Which backends a policy is offered. Health and slow start act here, unknown to it."""

import math
from bisect import bisect_left
from typing import Final, final

from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.health import MIN_WARMTH
from lagwise_balancer.dispatcher.pool.lease import Endpoint
from lagwise_balancer.dispatcher.pool.outliers import full_among

MAX_CREDIT: Final = 2.0
MAX_DOWN_TRIES: Final = 64  # for one request, so that an outage of a large pool stays cheap


@final
class Rotation:
    """A backend that is in slow start, or full, is limited to a part of its fair share.

    It earns a part of a turn at each decision, and is offered only while it holds a whole one. A
    lower weight would not do: to JSQ a cold backend, or one that refuses at once, looks best.
    """

    def __init__(self) -> None:
        self.usable: list[Backend] = []  # up, and not draining
        self.serving: list[Backend] = []
        self.limited: list[Backend] = []
        self.last_resort: list[Backend] = []  # down, but worth a try when no other is left
        self.ejected = 0
        self.numbers: tuple[int, ...] = ()
        self.is_settled = False  # whether time alone would change nothing
        self._out_of_credit: list[Backend] = []  # at the last offer that left any out
        self._others: tuple[int, ...] = ()  # that offer

    def update(self, backends: list[Backend], now: float) -> None:
        self.is_settled, self._out_of_credit = True, []
        active = [each for each in backends if not each.draining]
        self.usable = [each for each in active if each.health.up]
        self.last_resort = [each for each in active if self._is_last_resort(each)]
        if self.usable:
            self.serving = self._without_ejected(now)
        else:
            # Fail open: the fault may be in the checks, and clients need the first one back.
            self.is_settled = False
            proven = [each for each in self.last_resort if not each.health.never_passed]
            self.last_resort = proven or self.last_resort
            prompt = [each for each in self.last_resort if not each.health.times_out]
            self.serving = prompt or self.last_resort
            for backend in active:
                backend.health.one_pass_suffices = True
        for backend in backends:
            backend.serving = False
        for backend in self.serving:
            backend.serving = True
        self._limit_shares(backends, now)
        numbers = _numbers(self.serving)
        if numbers != self.numbers:  # the same object tells the picker that nothing changed
            self.numbers = numbers

    def take_out(self, backend: Backend) -> bool:
        """Ahead of the next `update`, for one that has gone down or has been ejected. Returns
        whether that will do until then: the last one in service needs a replacement.
        """
        if not backend.serving:
            return True
        if not self.usable or len(self.serving) == 1:
            return False
        place = bisect_left(self.numbers, backend.server)
        self.serving.pop(place)
        self.numbers = self.numbers[:place] + self.numbers[place + 1 :]
        self.ejected += int(backend.health.up)
        backend.serving, self._out_of_credit = False, []
        return True

    def can_serve(self) -> bool:
        return bool(self.usable) or any(each.health.reachable for each in self.serving)

    def may_eject(self, backend: Backend) -> bool:
        in_service = backend.serving and backend.health.up
        return in_service and backend.health.rules.eject_for > 0 and self.ejected < self._cap()

    def offer(self, tried: list[Endpoint] | None) -> tuple[int, ...]:
        if tried is None and not self.limited:
            return self.numbers
        self.earn_credit()
        return self.preview() if tried is None else _with_credit(self.untried(tried))

    def preview(self) -> tuple[int, ...]:
        """The same for a request that may yet be held. If it is not, call `earn_credit`."""
        return self._offer_by_credit(False) if self.limited else self.numbers

    def for_held(self) -> tuple[int, ...]:
        """No request waits beside an idle backend, even one that has had its share."""
        return self._offer_by_credit(True) if self.limited else self.numbers

    def earn_credit(self) -> None:
        for backend in self.limited:
            backend.credit = min(MAX_CREDIT, backend.credit + backend.credit_per_decision)

    def untried(self, tried: list[Endpoint]) -> list[Backend]:
        left = _without(self.usable, tried)
        if not left:
            left = _without(self.last_resort, tried)
            if len(self.last_resort) - len(left) >= MAX_DOWN_TRIES:
                return []
        return [each for each in left if each.serving] or left

    def _offer_by_credit(self, or_idle: bool) -> tuple[int, ...]:
        """The same object for as long as the same backends are left out."""
        left_out = [each for each in self.limited if not _has_turn(each, or_idle)]
        if not left_out:
            return self.numbers
        if left_out != self._out_of_credit:
            self._out_of_credit = left_out
            self._others = _numbers([each for each in self.serving if _has_turn(each, or_idle)])
        return self._others or self.numbers

    def _is_last_resort(self, backend: Backend) -> bool:
        health = backend.health
        if health.up or health.awaits_first_check or not health.rules.fail_open:
            return False
        return not (health.never_passed and self.usable)

    def _cap(self) -> int:
        """How many backends may be out. One always stays."""
        share: float = self.usable[0].health.rules.max_ejected
        return min(int(share * len(self.usable) + 1e-9), len(self.usable) - 1)

    def _without_ejected(self, now: float) -> list[Backend]:
        """Others may have gone down since an ejection, so the cap is applied here too."""
        ejected = [each for each in self.usable if each.health.ejected(now)]
        if not ejected:
            self.ejected = 0
            return self.usable.copy()
        self.is_settled = False
        ejected.sort(key=lambda each: -each.health.ejected_until)
        out = set(ejected[: self._cap()])
        self.ejected = len(out)
        return [each for each in self.usable if each not in out]

    def _limit_shares(self, backends: list[Backend], now: float) -> None:
        full = full_among(self.serving)
        limited: list[tuple[Backend, float, float]] = []  # each with its share and its credit
        for backend in self.serving:
            health = backend.health
            share = health.warmth(now)
            if full and backend in full:
                share = min(share, max(MIN_WARMTH, 1.0 - health.refusal_rate))
            if share < 1.0:
                self.is_settled = False
                limited.append((backend, share, min(backend.credit, MAX_CREDIT)))
        for backend in backends:
            backend.credit = math.inf
        self.limited = []
        if 0 < len(limited) < len(self.serving):
            total_rate = sum([each.rate for each in self.serving], 0.0)
            for backend, share, credit in limited:
                backend.credit_per_decision = share * backend.rate / total_rate
                backend.credit = credit
                self.limited.append(backend)


def _has_turn(backend: Backend, or_idle: bool) -> bool:
    return backend.credit >= 1.0 or (or_idle and backend.in_flight == 0)


def _without(backends: list[Backend], tried: list[Endpoint]) -> list[Backend]:
    return [backend for backend in backends if backend not in tried]


def _with_credit(backends: list[Backend]) -> tuple[int, ...]:
    return _numbers([each for each in backends if each.credit >= 1.0] or backends)


def _numbers(backends: list[Backend]) -> tuple[int, ...]:
    return tuple([backend.server for backend in backends])
