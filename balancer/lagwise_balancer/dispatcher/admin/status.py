"""The dispatcher's state as plain data, for the metrics, the status page and the API."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from lagwise_balancer.dispatcher.control import Control
from lagwise_balancer.dispatcher.feedback.peers.peering import Peering
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool
from lagwise_balancer.dispatcher.pool.holding import Holder
from lagwise_balancer.estimators.auto.learned import Learned

DEAREST_ROUTES = 10
MIN_ROUTE_REQUESTS = 32  # so that a path with a secret in it, which few use, is not shown


@dataclass(frozen=True)
class BackendStatus:
    """Times are real seconds. Totals count from when the backend joined."""

    name: str
    url: str
    state: str
    rate: float
    in_flight: int
    idle_streams: int
    estimated_queue_length: float
    reported_queue_length: int
    report_age: float
    feedback_up: bool
    ack_delay: float | None
    requests: int
    failures: int
    response_seconds: float
    busy_seconds: float
    learned_slowness: float | None
    concurrency_limit: int | None


def status_of(backend: Backend, pool: BackendPool) -> BackendStatus:
    estimate, gate = pool.picker.estimates[backend.server], pool.gate
    now, real_now = pool.now(), time.monotonic()
    feedback, stats = backend.feedback, backend.stats
    by_gauge = estimate.polled_at > -math.inf
    return BackendStatus(
        name=backend.name,
        url=backend.url,
        state=backend.state(real_now),
        rate=backend.rate,
        in_flight=backend.open_requests(),
        idle_streams=backend.idle_streams,
        estimated_queue_length=estimate.queue_length(now),
        reported_queue_length=estimate.polled_length if by_gauge else estimate.reported_length,
        report_age=(now - (estimate.polled_at if by_gauge else estimate.reported_at))
        / pool.speedup,
        feedback_up=feedback.linked or feedback.polled,
        learned_slowness=estimate.slowness() if isinstance(estimate, Learned) else None,
        concurrency_limit=gate and (gate.limits.limit(gate.limits.servers[backend.server]) or None),
        ack_delay=feedback.ack_delay,
        requests=sum(stats.responses().values()),
        failures=stats.failures,
        response_seconds=stats.response_seconds,
        busy_seconds=stats.busy_seconds + (real_now - stats.busy_since) * bool(backend.in_flight),
    )


def present_backends(pool: BackendPool) -> Iterator[Backend]:
    """For a reader that pauses: those that leave the pool meanwhile are left out."""
    return (each for each in pool.backends if not each.removed)


def backend_statuses(pool: BackendPool) -> Iterator[dict[str, Any]]:
    return (vars(status_of(each, pool)) for each in present_backends(pool))


def pool_summaries(control: Control) -> Iterator[dict[str, Any]]:
    for name, each in control.pools.items():
        backends, gate, counters = each.pool.backends, each.pool.gate, each.counters
        now = time.monotonic()
        yield {
            "name": name,
            "policy": each.config.policy.name,
            "ready": each.pool.rotation.can_serve(),
            "backend_count": len(backends),
            "serving_count": sum(b.state(now) in ("up", "warming") for b in backends),
            "in_flight": sum(backend.open_requests() for backend in backends),
            "held_requests": gate.queue.length if gate else 0,
            "requests": sum(counters.responses.counts),
            "response_seconds": counters.responses.total,
            "errors": counters.errors,
        }


@dataclass(frozen=True)
class PeerStatus:
    """Times are real seconds."""

    name: str
    up: bool
    report_age: float | None  # of the state in its latest message
    peer_delay: float | None  # the same when that message arrived
    peer_jobs: int  # its requests in flight
    unmatched_jobs: int  # those of them at backends that are not in our pools
    messages: int
    bad_messages: int


def peer_statuses(peering: Peering) -> list[PeerStatus]:
    """Leaves out the addresses that lead to this replica, or to a peer that is listed already."""
    now = time.monotonic()
    return [
        PeerStatus(
            name=link.peer.name,
            up=link.state == "up",
            report_age=None if link.heard_at is None else now - link.heard_at + (link.delay or 0),
            peer_delay=link.delay,
            peer_jobs=sum(counts.values()),
            unmatched_jobs=sum(n for name, n in counts.items() if not peering.has_backend(name)),
            messages=link.messages,
            bad_messages=link.bad_messages,
        )
        for link, counts in peering.mesh.counts.items()
        if link.state in ("up", "down")
    ]


@dataclass(frozen=True)
class RouteStatus:
    name: str
    route_work_seconds: float
    requests: int


def queue_status(holder: Holder) -> dict[str, Any]:
    """Times are real seconds."""
    gate, speedup = holder.pool.gate, holder.pool.speedup
    now = holder.pool.scenario_time(time.monotonic())
    routes = gate.sizes.dearest(DEAREST_ROUTES, MIN_ROUTE_REQUESTS) if gate else []
    return {
        "has_queue": gate is not None and gate.limits.are_set(),
        "held_requests": gate.queue.length if gate else 0,
        "held_seconds": holder.held_times.total,
        "shed_requests": sum(holder.shed.values()),
        "withdrawn_requests": holder.withdrawn,
        "overloaded": gate is not None and gate.is_overloaded(now),
        "routes": [
            asdict(RouteStatus(each.name.decode(), each.work.value / speedup, each.requests))
            for each in routes
        ],
    }
