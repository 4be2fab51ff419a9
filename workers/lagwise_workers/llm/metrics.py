"""One server's Prometheus metrics: those of vLLM that routers read, and a few of a worker's."""

from collections.abc import Iterator

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)

from lagwise_balancer.common.monitoring import counter, gauge
from lagwise_workers.llm.server import LlmServer


def metrics(server: LlmServer) -> Iterator[Metric]:
    settings, jobs = server.settings, server.queue_length()
    running, labels = (
        int(server.station.running()),
        {"engine": "0", "model_name": settings.models[0]},
    )
    for name, description, value in (
        ("num_requests_running", "Requests whose prefill has begun.", running),
        ("num_requests_waiting", "Requests waiting for their prefill.", jobs - running),
        ("kv_cache_usage_perc", "Share of the cache held by requests.", server.cache_usage()),
    ):
        yield _sample(GaugeMetricFamily, name, description, labels, value)
    for name, description, value in (
        ("prefix_cache_queries", "Prompt tokens looked up.", server.prompt_tokens),
        ("prefix_cache_hits", "Prompt tokens found in the cache.", server.cached_tokens),
    ):
        yield _sample(CounterMetricFamily, name, description, labels, value)
    waits = SummaryMetricFamily(
        "vllm:time_to_first_token_seconds", "From arrival to the first token.", labels=[*labels]
    )
    waits.add_metric([*labels.values()], server.first_tokens, server.first_token_seconds)
    yield waits
    cache = {
        "block_size": str(settings.block_tokens),
        "enable_prefix_caching": str(server.station.cache.capacity > 0),
        "engine": "0",
        "num_gpu_blocks": str(server.station.cache.capacity),
    }
    yield _sample(GaugeMetricFamily, "cache_config_info", "The cache's settings.", cache, 1)
    yield gauge("worker_queue_length", "Jobs waiting or in service.", jobs)
    yield counter("worker_jobs", "Jobs completed.", server.completed)
    yield counter("worker_cancelled_jobs", "Jobs whose client left.", server.cancelled)


def _sample(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    description: str,
    labels: dict[str, str],
    value: float,
) -> Metric:
    family = kind(f"vllm:{name}", description, labels=[*labels])
    family.add_metric([*labels.values()], value)
    return family
