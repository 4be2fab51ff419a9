"""What the /metrics pages of dispatcher and worker have in common."""

import asyncio
import re
import time
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate, chain
from typing import Any

from aiohttp import web
from prometheus_client import ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from lagwise_balancer.common.histogram import TimeHistogram, edges_between
from lagwise_balancer.common.slicing import in_slices

LAG_PROBE_INTERVAL = 0.1
_END = b"# EOF\n"  # of a page in the OpenMetrics format
_COMMENTS = re.compile(rb"(?:#.*\n)*")
Samples = float | Mapping[Any, float | None]  # by a tuple of the values of the labels


def gauge(name: str, description: str, samples: Samples, *labels: str) -> Metric:
    return _fill(GaugeMetricFamily(f"lagwise_{name}", description, labels=labels), samples)


def counter(name: str, description: str, samples: Samples, *labels: str) -> Metric:
    return _fill(CounterMetricFamily(f"lagwise_{name}", description, labels=labels), samples)


def histogram(name: str, description: str, times: TimeHistogram) -> Metric:
    edges = [*map(str, times.edges), "+Inf"]
    buckets = list(zip(edges, accumulate(times.counts), strict=True))
    return HistogramMetricFamily(f"lagwise_{name}", description, buckets, times.total)


def summary(
    name: str, description: str, totals: Mapping[str, tuple[int, float]], label: str
) -> Metric:
    family = SummaryMetricFamily(f"lagwise_{name}", description, labels=[label])
    for value, (count, total) in totals.items():
        family.add_metric([value], count, total)
    return family


def _fill(family: GaugeMetricFamily | CounterMetricFamily, samples: Samples) -> Metric:
    for labels, value in (samples if isinstance(samples, Mapping) else {(): samples}).items():
        if value is not None:
            family.add_metric(labels, value)
    return family


class LoopLag:
    """How late the event loop runs a timer: the wait that a busy process adds to everything."""

    def __init__(self) -> None:
        self.times = TimeHistogram(edges_between(0.001, 5.0))
        self._arm()

    def close(self) -> None:
        self._timer.cancel()

    def _arm(self) -> None:
        due = time.monotonic() + LAG_PROBE_INTERVAL
        self._timer = asyncio.get_running_loop().call_later(LAG_PROBE_INTERVAL, self._callback, due)

    def _callback(self, due: float) -> None:
        self.times.add(max(0.0, time.monotonic() - due))
        self._arm()


class MetricsPage:
    def __init__(self, metrics: Callable[[], Iterable[Metric]], lag: LoopLag) -> None:
        self._metrics = metrics
        self._lag = lag
        self._process = ProcessCollector(registry=None)

    async def serve(self, request: web.BaseRequest) -> web.Response:
        lag = histogram("event_loop_lag_seconds", "How late a timer ran.", self._lag.times)
        return await metrics_response(
            request, chain(self._metrics(), [lag], self._process.collect())
        )


class _OneFamily(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


async def metrics_response(request: web.BaseRequest, metrics: Iterable[Metric]) -> web.Response:
    """In the format that the request asks for. A long family should come in parts of the same name,
    in any order with other families. Requests are served between the parts.
    """
    encode, content_type = choose_encoder(request.headers.get("Accept", ""))
    families: dict[str, bytearray] = {}
    end = b""
    async for part in in_slices(metrics):
        text = encode(_OneFamily(part))
        if text.endswith(b"\n" + _END):
            text, end = text.removesuffix(_END), _END
        if part.name in families:
            families[part.name] += _COMMENTS.sub(b"", text, count=1)
        else:
            families[part.name] = bytearray(text)
    body = b"".join([*families.values(), end])
    return web.Response(body=body, headers={"Content-Type": content_type})
