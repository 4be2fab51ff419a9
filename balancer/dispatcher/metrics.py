"""Prometheus metrics. Every label is ours or the operator's: none comes from a client."""

import time
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from balancer.dispatcher.control import Control
from balancer.dispatcher.counters import EDGES, FIRST_EDGE
from balancer.dispatcher.proxy.backend import STATES


class Metrics(Collector):
    def __init__(self, control: Control) -> None:
        self._control = control
        self._dispatcher = control.dispatcher
        self._counters = control.listener.counters

    def collect(self) -> Iterator[Metric]:
        yield from self._requests()
        yield from self._backends()
        counters = self._counters
        for name, description, count in (
            ("retries", "Requests sent to a backend again.", counters.retries),
            ("retries_over_budget", "Retries refused by the budget.", counters.retries_over_budget),
            ("policy_errors", "Decisions that the policy failed.", self._dispatcher.policy_errors),
            ("access_log_lost_lines", "Lines that could not be written.", counters.lost_log_lines),
        ):
            yield CounterMetricFamily(f"lagwise_{name}", description, count)
        clients = len(self._control.listener.clients)
        yield GaugeMetricFamily("lagwise_connections", "Open client connections.", clients)
        reloads = CounterMetricFamily("lagwise_reloads", "Reloads of the file.", labels=["result"])
        for result, count in self._control.reloads.items():
            reloads.add_metric([result], count)
        yield reloads

    def _requests(self) -> Iterator[Metric]:
        counters = self._counters
        responses = CounterMetricFamily(
            "lagwise_requests", "Requests answered.", labels=["backend", "code"]
        )
        by_backend = {backend.url: backend.responses for backend in self._dispatcher.backends}
        for url, counts in {**by_backend, "none": counters.own_responses}.items():
            for status, count in counts.items():
                responses.add_metric([url, str(status)], count)
        yield responses

        edges = [*(str(FIRST_EDGE * 2**power) for power in range(EDGES)), "+Inf"]
        yield HistogramMetricFamily(
            "lagwise_response_seconds",
            "Time from a request's head to the end of its response.",
            buckets=list(zip(edges, accumulate(counters.response_counts), strict=True)),
            sum_value=counters.response_seconds,
        )

    def _backends(self) -> Iterator[Metric]:
        dispatcher, uses_acks = self._dispatcher, self._control.config.uses_acks
        backends, router, now = dispatcher.backends, dispatcher.router, dispatcher.now()
        states = GaugeMetricFamily(
            "lagwise_backend_state", "1 for the backend's state.", labels=["backend", "state"]
        )
        failures = CounterMetricFamily(
            "lagwise_backend_failures", "Tries that got no whole response.", labels=["backend"]
        )
        for backend in backends:
            failures.add_metric([backend.url], backend.failures)
            current = backend.state(time.monotonic())
            for state in STATES:
                states.add_metric([backend.url, state], state == current)
        yield from (states, failures)

        gauges: list[tuple[str, str, list[float | None]]] = [
            ("in_flight_requests", "Requests not yet answered.", [b.in_flight for b in backends]),
            (
                "estimated_queue_length",
                "Jobs at the backend, by the policy's estimate.",
                [router.estimates[backend.server].queue_length(now) for backend in backends],
            ),
            (
                "feedback_up",
                "1 while acks come in; 0 while the dispatcher goes by its own counts.",
                [backend.linked if uses_acks else None for backend in backends],
            ),
            (
                "ack_delay_seconds",
                "Age of the latest ack on arrival.",
                [b.ack_delay for b in backends],
            ),
        ]
        for name, description, values in gauges:
            gauge = GaugeMetricFamily(f"lagwise_{name}", description, labels=["backend"])
            for backend, value in zip(backends, values, strict=True):
                if value is not None:
                    gauge.add_metric([backend.url], value)
            yield gauge
