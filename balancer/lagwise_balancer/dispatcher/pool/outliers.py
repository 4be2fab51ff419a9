"""Outlier detection: whether a backend does worse than the others. No I/O.

A broken page, or a client that is being rate-limited, affects every backend alike. So a backend is
never judged by its own record alone.
"""

import math
from typing import Final

from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.health import (
    FAILURE_MEMORY,
    LATE_REQUESTS,
    REFUSAL_MEMORY,
    Health,
)

MAX_OTHERS: Final = 32  # bounds the cost in a large pool
OTHERS_FAILURES: Final = 1.5  # more failures are needed, for each that the others have on average
STANDARD_ERRORS: Final = 4.0  # by which its rate must exceed the others'
FALSE_ALARM: Final = 1e-6  # the probability of a run of failures that is put down to chance
MIN_REFUSAL_RATE: Final = 0.25
SILENT_ANSWERS: Final = 3.0  # times the longest typical time for an answer


def others_of(backend: Backend, serving: list[Backend]) -> list[Health]:
    return [each.health for each in serving[:MAX_OTHERS] if each is not backend]


def fails_more(health: Health, others: list[Health]) -> bool:
    if not others:
        return False
    mean_failures = sum([other.failures for other in others]) / len(others)
    if health.failures < health.rules.eject_after + OTHERS_FAILURES * mean_failures:
        return False
    rates = sorted([other.failure_rate for other in others if other.responses > 0.0])
    rate = rates[(len(rates) - 1) // 2] if rates else 0.0
    standard_error = math.sqrt(rate * (1.0 - rate) / FAILURE_MEMORY)
    far_more = health.failure_rate > rate + STANDARD_ERRORS * standard_error
    return far_more and _is_no_chance(health.failures, rate)


def is_full(health: Health, others: list[Health]) -> bool:
    """Whether it refuses far more requests with status 429 than the others do."""
    if not others or health.refusal_rate < MIN_REFUSAL_RATE:
        return False
    return _refuses_more(health, _refusal_rate(others))


def full_among(serving: list[Backend]) -> set[Backend]:
    """Those for which `is_full` holds. All but the first few are compared with the same others."""
    refusing = [each for each in serving if each.health.refusal_rate >= MIN_REFUSAL_RATE]
    if not refusing:
        return set()
    first = set(serving[:MAX_OTHERS])
    rate = _refusal_rate([each.health for each in serving[:MAX_OTHERS]])
    return {
        each
        for each in refusing
        if (
            is_full(each.health, others_of(each, serving))
            if each in first
            else _refuses_more(each.health, rate)
        )
    }


def _refuses_more(health: Health, rate: float) -> bool:
    standard_error = math.sqrt(rate * (1.0 - rate) / (2.0 * REFUSAL_MEMORY))
    return health.refusal_rate > rate + STANDARD_ERRORS * standard_error


def is_surely_full(health: Health, others: list[Health]) -> bool:
    return is_full(health, others) and _is_no_chance(health.refusals, _refusal_rate(others))


def is_frozen(health: Health, others: list[Health], now: float) -> bool:
    """Whether it goes on getting requests and answers none, while another answers.

    A backend that holds some slow requests is silent too, but answers the next ones that it gets.
    """
    frozen_after: float = health.rules.frozen_after
    waited = health.silent_for - health.silent_for_then
    if health.late_requests < LATE_REQUESTS or not 0.0 < frozen_after / 2 <= waited:
        return False
    typical = max([each.answer_seconds for each in (health, *others)])
    return health.silent_for >= SILENT_ANSWERS * typical and any(
        now - other.answered_at < health.silent_for for other in others
    )


def _refusal_rate(others: list[Health]) -> float:
    """Never quite 0, and less so while few answers have been seen."""
    refused = sum([other.refused_answers for other in others], 0.1)
    return refused / sum([other.answers for other in others], 1.0)


def _is_no_chance(count: int, rate: float) -> bool:
    """Bad responses at rate p lead the good ones by k with probability (p / (1 - p))^k."""
    return rate < 0.5 and math.pow(rate / (1.0 - rate), float(count)) < FALSE_ALARM
