"""The gauges of inference servers, with the names and labels that those servers write."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise_balancer.protocol.llm_gauges import read_llm_gauges

VLLM = """\
# HELP vllm:num_requests_running Number of requests in model execution batches.
# TYPE vllm:num_requests_running gauge
vllm:num_requests_running{engine="0",model_name="a/b"} 3.0
vllm:num_requests_running{engine="1",model_name="a/b"} 1.0
vllm:num_requests_waiting{engine="0",model_name="a/b"} 2.0
vllm:num_requests_waiting_by_reason{engine="0",reason="capacity"} 2.0
vllm:cache_config_info{block_size="16",engine="0",num_gpu_blocks="2000",sliding_window="None"} 1.0
vllm:cache_config_info{block_size="16",engine="1",num_gpu_blocks="2000",sliding_window="None"} 1.0
"""
SGLANG = """\
sglang:num_running_reqs{model_name="a",tp_rank="0"} 5.0
sglang:num_running_reqs{model_name="a",tp_rank="1"} 5.0
sglang:num_queue_reqs{model_name="a",tp_rank="0"} 2.0
sglang:max_total_num_tokens{model_name="a",tp_rank="0"} 1.5e+05
sglang:max_total_num_tokens{model_name="a",tp_rank="1"} 1.5e+05
"""
LLAMA_CPP = "llamacpp:requests_processing 4\nllamacpp:requests_deferred 1\n"


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        (VLLM, (6, 32_000)),
        ("\ufeff" + VLLM.replace("\n", "\r\n"), (6, 32_000)),
        (SGLANG, (7, 150_000)),
        (LLAMA_CPP, (5, None)),
        (VLLM.replace('engine="0",num', 'kv_cache_size_tokens="90000",num'), (6, 90_000)),
        (VLLM.replace('sliding_window="None', 'enable_prefix_caching="False'), (6, 1)),
        *((VLLM.replace("2000", bad), (6, None)) for bad in ("None", "nan", "inf", "-1", "1e99")),
        *((VLLM.replace("3.0", bad), (None, 32_000)) for bad in ("NaN", "+Inf", "-9")),
        ("llamacpp:requests_processing 4\n", (None, None)),
        ("<html>It works</html>", (None, None)),
    ],
    ids=lambda value: "page" if isinstance(value, str) else None,
)
def test_a_page_gives_its_requests_and_the_size_of_its_cache(page, expected):
    assert read_llm_gauges(page.encode()) == expected


@given(st.sampled_from([VLLM, SGLANG, LLAMA_CPP]), st.integers(0, 600), st.binary(max_size=6))
def test_a_damaged_page_gives_possible_numbers_or_a_value_error(page, place, damage):
    with contextlib.suppress(ValueError):
        found = read_llm_gauges(page.encode()[:place] + damage + page.encode()[place + 1 :])
        assert all(each is None or 0 <= each <= 10**12 for each in found)
