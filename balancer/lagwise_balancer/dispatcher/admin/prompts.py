"""The status and the metrics that only a pool that routes by prompt has."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from prometheus_client.core import Metric

from lagwise_balancer.common.monitoring import counter, gauge, histogram, summary
from lagwise_balancer.dispatcher.pool.backend import Backend
from lagwise_balancer.dispatcher.pool.backend_pool import BackendPool


@dataclass(frozen=True)
class PromptStatus:
    """Of one backend. Times are real seconds."""

    name: str
    routed_by_load: int
    prompt_tokens: int
    expected_cached_tokens: int
    reported_prompt_tokens: int
    reported_cached_tokens: int
    first_tokens: int
    first_token_seconds: float
    own_queued_tokens: int
    known_queued_tokens: int
    picture_tokens: int
    picture_capacity_tokens: int


def prompt_status(backend: Backend, pool: BackendPool) -> PromptStatus:
    totals = pool.prompt_statistics.of(backend)
    estimate = pool.picker.prompt_estimates[backend.server]
    picture, own = estimate.picture, pool.picker.queued_tokens(backend.server, pool.now())
    return PromptStatus(
        name=backend.name,
        routed_by_load=totals.routed_by_load,
        prompt_tokens=totals.prompt_tokens,
        expected_cached_tokens=totals.expected_cached_tokens,
        reported_prompt_tokens=totals.reported_prompt_tokens,
        reported_cached_tokens=totals.reported_cached_tokens,
        first_tokens=totals.first_tokens,
        first_token_seconds=totals.first_token_seconds,
        own_queued_tokens=own,
        known_queued_tokens=own + estimate.prefills.peer_tokens,
        picture_tokens=picture.cache.size() * picture.block_tokens,
        picture_capacity_tokens=picture.cache.capacity * picture.block_tokens,
    )


def prompt_metrics(pool: BackendPool, parts: Iterable[list[Backend]]) -> Iterator[Metric]:
    """For the backends, part by part. The policy may be switched between two parts."""
    for number, part in enumerate(parts):
        if pool.picker.reads_prompts:
            backends = {backend.url: prompt_status(backend, pool) for backend in part}
            yield from _metrics_of(backends, pool, is_first=number == 0)


def _metrics_of(
    backends: dict[str, PromptStatus], pool: BackendPool, is_first: bool
) -> Iterator[Metric]:
    for family, field, description in (
        (counter, "routed_by_load", "Requests sent with no prompt that could be read."),
        (counter, "prompt_tokens", "Prompt tokens sent, by our estimate."),
        (counter, "expected_cached_tokens", "Those that we expected to be cached."),
        (counter, "reported_prompt_tokens", "Prompt tokens, where usage states cached ones."),
        (counter, "reported_cached_tokens", "Those that were cached, by the server's usage."),
        (gauge, "own_queued_tokens", "Our prompt tokens that wait for their prefill."),
        (gauge, "known_queued_tokens", "The same with those of our peers."),
        (gauge, "picture_tokens", "Tokens in our picture of the server's cache."),
        (gauge, "picture_capacity_tokens", "Tokens that the picture may hold."),
    ):
        samples = {(url,): getattr(each, field) for url, each in backends.items()}
        yield family(f"llm_{field}", description, samples, "backend")
    if is_first:
        times = pool.prompt_statistics.first_token_times
        yield histogram("llm_first_token_seconds", "From sending to the first token.", times)
    totals = {url: (each.first_tokens, each.first_token_seconds) for url, each in backends.items()}
    yield summary("llm_backend_first_token_seconds", "The same at one backend.", totals, "backend")
