"""Prometheus metrics. The request path only adds to plain counters, which are read at a scrape."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from balancer.dispatcher.dispatcher import RESPONSE_BUCKETS, Dispatcher


class Metrics(Collector):
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    def collect(self) -> Iterator[Metric]:
        dispatcher = self._dispatcher
        responses = CounterMetricFamily(
            "lagwise_requests", "Requests answered.", labels=["backend", "code"]
        )
        by_backend = {backend.url: backend.responses for backend in dispatcher.backends}
        for url, counts in {**by_backend, "none": dispatcher.own_responses}.items():
            for status, count in counts.items():
                responses.add_metric([url, str(status)], count)
        yield responses

        edges = [*map(str, RESPONSE_BUCKETS), "+Inf"]
        yield HistogramMetricFamily(
            "lagwise_response_seconds",
            "Time from a request's head to the end of its response.",
            buckets=list(zip(edges, accumulate(dispatcher.response_counts), strict=True)),
            sum_value=dispatcher.response_seconds,
        )
        yield CounterMetricFamily(
            "lagwise_policy_errors",
            "Decisions at which the policy failed.",
            dispatcher.policy_errors,
        )
        yield from self._backend_gauges()

    def _backend_gauges(self) -> Iterator[Metric]:
        dispatcher = self._dispatcher
        backends, router, now = dispatcher.backends, dispatcher.router, dispatcher.now()
        gauges: list[tuple[str, str, list[float | None]]] = [
            ("in_flight_requests", "Requests not yet answered.", [b.in_flight for b in backends]),
            (
                "estimated_queue_length",
                "Jobs at the backend, by the policy's estimate.",
                [router.estimates[backend.server].queue_length(now) for backend in backends],
            ),
            (
                "feedback_up",
                "1 while acks come in; 0 while responses are counted in their place.",
                [backend.linked if dispatcher.uses_acks else None for backend in backends],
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
