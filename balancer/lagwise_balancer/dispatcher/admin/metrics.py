"""Prometheus metrics. Only the few labels of routes come from clients."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from lagwise_balancer.common.monitoring import counter, gauge, histogram, summary
from lagwise_balancer.dispatcher.admin.forecast import Forecast
from lagwise_balancer.dispatcher.admin.prompts import prompt_metrics
from lagwise_balancer.dispatcher.admin.status import peer_statuses, queue_status, status_of
from lagwise_balancer.dispatcher.control import Control
from lagwise_balancer.dispatcher.feedback.peers.publisher import Publisher
from lagwise_balancer.dispatcher.pool.backend import STATES, Backend
from lagwise_balancer.dispatcher.pool.holding import Holder
from lagwise_balancer.dispatcher.pool_control import PoolControl
from lagwise_balancer.dispatcher.proxy.counters import ProxyCounters
from lagwise_balancer.scenario.routes import DEFAULT_POOL

BACKENDS_IN_PART = 32


def metrics(control: Control, forecast: Forecast) -> Iterator[Metric]:
    """A named pool's series have the label `pool`. The top-level pool's have none.

    A family comes in parts, for `metrics_response`. The pools may change between any two.
    """
    pools = control.pools
    if DEFAULT_POOL not in pools:  # for the requests that reach no pool
        yield from _requests(control.listener.context.counters)
    for name, pool in pools.items():
        for family in _pool(pool, forecast):
            if name != DEFAULT_POOL:
                for sample in family.samples:
                    sample.labels["pool"] = name
            yield family
    yield from _peers(control)
    yield gauge("connections", "Open client connections.", len(control.listener.clients))
    reloads = {(result,): count for result, count in control.reloads.items()}
    yield counter("reloads", "Reloads of the file.", reloads, "result")


def _pool(control: PoolControl, forecast: Forecast) -> Iterator[Metric]:
    pool = control.pool
    backends = [*{each.url: each for each in pool.backends}.values()]
    for part in _parts_of(backends):
        yield _responses({each.url: each.stats.responses() for each in part})
    yield from _requests(control.counters)
    yield from _policy(control, forecast)
    for part in _parts_of(backends):
        yield from _backends(control, part)
    yield from _queue(control.holder)
    if pool.picker.reads_prompts:
        yield from prompt_metrics(pool, _parts_of(backends))


def _parts_of(backends: list[Backend]) -> Iterator[list[Backend]]:
    """At least one, and without the backends that have left meanwhile."""
    for start in range(0, len(backends) or 1, BACKENDS_IN_PART):
        yield [each for each in backends[start : start + BACKENDS_IN_PART] if not each.removed]


def _responses(by_backend: dict[str, dict[int, int]]) -> Metric:
    responses = {
        (url, str(status)): count
        for url, counts in by_backend.items()
        for status, count in counts.items()
    }
    return counter("requests", "Requests answered.", responses, "backend", "code")


def _requests(counters: ProxyCounters) -> Iterator[Metric]:
    yield _responses({"none": counters.own_responses})
    yield histogram("response_seconds", "From a request's head to its end.", counters.responses)
    yield counter("errors", "Requests that ended in a 5xx or were broken off.", counters.errors)
    yield counter("retries", "Requests sent to a backend again.", counters.retries)
    yield counter("retries_over_budget", "Retries refused.", counters.retries_over_budget)
    yield counter("access_log_lost_lines", "Lines not written.", counters.lost_log_lines)
    classes = counters.by_value.totals
    times = {name: (totals.requests, totals.seconds) for name, totals in classes.items()}
    yield summary("class_response_seconds", "Response times in a class of value.", times, "class")
    weighted = {name: (each.requests, each.weighted_seconds) for name, each in classes.items()}
    yield summary("weighted_response_seconds", "Value × response time.", weighted, "class")


def _policy(control: PoolControl, forecast: Forecast) -> Iterator[Metric]:
    pool, config = control.pool, control.config
    yield gauge("policy_info", "The policy in use.", {(config.policy.name,): 1}, "policy")
    yield counter("policy_errors", "Decisions that the policy failed.", pool.policy_errors)
    yield counter("unanswered_probes", "Probes with no answer in time.", pool.unanswered_probes)
    yield histogram("decision_seconds", "Time for a decision, sampled.", pool.decision_times)
    if prediction := forecast.of(config):
        yield gauge(
            "theoretical_mean_response_seconds",
            "Theory's mean response at the scenario's load.",
            {(prediction.kind,): prediction.mean_response},
            "kind",
        )


def _backends(control: PoolControl, part: list[Backend]) -> Iterator[Metric]:
    backends = [status_of(backend, control.pool) for backend in part]
    series = [
        (gauge, "in_flight_requests", "in_flight", "Requests not yet answered."),
        (gauge, "idle_streams", "idle_streams", "Open WebSockets and event streams."),
        (gauge, "estimated_queue_length", "estimated_queue_length", "Jobs there, by the estimate."),
        (gauge, "reported_queue_length", "reported_queue_length", "Jobs in the latest report."),
        (gauge, "report_age_seconds", "report_age", "Age of the state in the latest report."),
        (gauge, "ack_delay_seconds", "ack_delay", "Age of the latest ack on arrival."),
        (gauge, "learned_slowness", "learned_slowness", "Job time over the pool's, as learned."),
        (gauge, "concurrency_limit", "concurrency_limit", "Requests that it may have at once."),
        (counter, "backend_failures", "failures", "Tries that got no whole response."),
        (counter, "backend_busy_seconds", "busy_seconds", "Time with a request in flight."),
    ]
    if control.config.system.feedback.sees_all_jobs:
        series.append((gauge, "feedback_up", "feedback_up", "1 while its feedback comes in."))
    for family, name, field, description in series:
        yield family(name, description, {(b.url,): getattr(b, field) for b in backends}, "backend")
    states = {(each.url, state): state == each.state for each in backends for state in STATES}
    yield gauge("backend_state", "1 for the backend's state.", states, "backend", "state")
    times = {backend.url: (backend.requests, backend.response_seconds) for backend in backends}
    yield summary("backend_response_seconds", "Response times at one backend.", times, "backend")


def _queue(holder: Holder) -> Iterator[Metric]:
    status = queue_status(holder)
    yield gauge("held_requests", "Requests in the dispatcher's queue.", status["held_requests"])
    yield histogram("held_seconds", "Time in the queue, of those that waited.", holder.held_times)
    shed = {(cause,): count for cause, count in holder.shed.items()}
    yield counter("shed_requests", "Requests that the queue refused.", shed, "cause")
    yield counter("withdrawn_requests", "Held requests whose clients left.", holder.withdrawn)
    yield gauge("overloaded", "1 while the newest requests go first.", status["overloaded"])
    work = {(each["name"],): each["route_work_seconds"] for each in status["routes"]}
    yield gauge("route_work_seconds", "Mean work of the dearest routes.", work, "route")


def _peers(control: Control) -> Iterator[Metric]:
    peers, links = peer_statuses(control.peers), control.peers.mesh.links
    ignored = {(each.name,): links[each.name].prompts.ignored for each in peers}
    for family, name, field, description in (
        (gauge, "up", "up", "1 while its reports come in."),
        (gauge, "report_age_seconds", "report_age", "Age of the state in its latest report."),
        (gauge, "delay_seconds", "peer_delay", "Age of its latest report on arrival."),
        (gauge, "jobs", "peer_jobs", "Its requests in flight."),
        (gauge, "unmatched_jobs", "unmatched_jobs", "Those at backends that we do not have."),
        (counter, "messages", "messages", "Reports received from it."),
        (counter, "bad_messages", "bad_messages", "Messages from it that were dropped."),
    ):
        samples = {(each.name,): getattr(each, field) for each in peers}
        yield family(f"peer_{name}", description, samples, "peer")
    if any(each.pool.picker.reads_prompts for each in control.pools.values()):
        yield counter("llm_ignored_prompts", "Under another key, or too many.", ignored, "peer")
    yield from sent_to_peers(control.peers.publisher)


def sent_to_peers(publisher: Publisher) -> Iterator[Metric]:
    yield counter("peer_sent_messages", "Reports sent to peers.", publisher.messages)
    yield counter("peer_sent_bytes", "Bytes in the reports sent to peers.", publisher.bytes)
