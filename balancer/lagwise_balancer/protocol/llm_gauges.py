"""Recognises the Prometheus page of vLLM, SGLang or llama.cpp, and reads its load and cache."""

from typing import NamedTuple

from lagwise_balancer.protocol.gauges import PRESETS, sum_of
from lagwise_balancer.protocol.prometheus import Sample, parse_selector, read_samples

MAX_CACHE_TOKENS = 10**12
_COUNTS = [PRESETS[name] for name in ("vllm", "sglang", "llamacpp")]
_VLLM_CACHE = parse_selector("vllm:cache_config_info")
_SGLANG_CACHE = parse_selector("sglang:max_total_num_tokens")
_NAMES = [
    *(parse_selector(gauge).name for gauges in _COUNTS for gauge in gauges),
    _VLLM_CACHE.name,
    _SGLANG_CACHE.name,
]


class LlmGauges(NamedTuple):
    requests: int | None  # running and waiting
    cache_tokens: int | None


def read_llm_gauges(page: bytes) -> LlmGauges:
    """What the page does not tell is None. Raises ValueError if a gauge's line is malformed."""
    samples = read_samples(page, _NAMES)
    sizes = [each.value for each in _SGLANG_CACHE.select(samples)]
    sizes += map(_vllm_tokens, _VLLM_CACHE.select(samples))
    # A prompt meets the cache of one rank or engine, so they do not add up.
    largest = max((size for size in sizes if 1 <= size <= MAX_CACHE_TOKENS), default=None)
    return LlmGauges(_requests(samples), None if largest is None else int(largest))


def _requests(samples: list[Sample]) -> int | None:
    for gauges in _COUNTS:
        try:
            return sum_of(samples, gauges)
        except ValueError:
            continue
    return None


def _vllm_tokens(info: Sample) -> float:
    """0 if it does not say. For hybrid models the blocks mislead, so newer versions give tokens."""

    def number(label: str) -> float:
        try:
            return float(info.label(label))
        except ValueError:  # vLLM writes "None"
            return 0.0

    if info.label("enable_prefix_caching") == "False":
        return 1.0  # the least that can be stated
    return number("kv_cache_size_tokens") or number("num_gpu_blocks") * number("block_size")
