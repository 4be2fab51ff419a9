"""The modelled server of a language model, as its clients see it."""

import asyncio
import json
import socket
from urllib.parse import urlsplit

import aiohttp
import pytest

from tests.support.processes import Service, fetch, metric, refusal, wait_until
from tests.support.programs import lacking

BATCHING = ("worker", "--discipline", "batching", "--listen", "127.0.0.1:0")
CHAT = "/v1/chat/completions"
STREAM = {"stream": True, "stream_options": {"include_usage": True}}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """A block is 16 bytes. Each test has text of its own, so they can share the cache."""
    options = (
        *("--model", "a", "--model", "b", "--rate", 100_000, "--chunk-tokens", 1000),
        *("--step-time", "1ms", "--step-time-per-job", 0.0005, "--stream-interval", 4),
        *("--block-tokens", 4, "--cache-tokens", 40_000, "--max-jobs", 2),
    )
    with Service((*BATCHING, *options), tmp_path_factory.mktemp("worker")) as worker:
        yield worker.workers[0]
        assert "Traceback" not in worker.log()


def post(url, body):
    status, _, text = fetch(url, "POST", body)
    assert status == 200, text
    return json.loads(text)


def events(url, body):
    status, headers, text = fetch(url, "POST", body | STREAM)
    assert (status, headers.get_content_type()) == (200, "text/event-stream")
    lines = [line[6:] for line in text.decode().splitlines() if line.startswith("data: ")]
    return [line if line == "[DONE]" else json.loads(line) for line in lines]


def user(text):
    return {"role": "user", "content": text}


def cached(url, path=CHAT, **body):
    return post(url + path, body | {"max_tokens": 1})["usage"]["prompt_tokens_details"][
        "cached_tokens"
    ]


def open_request(url, body):
    parts, data = urlsplit(url), json.dumps(body).encode()
    client = socket.create_connection((parts.hostname, parts.port))
    head = f"POST {CHAT} HTTP/1.1\r\nHost: x\r\nContent-Length: {len(data)}\r\n\r\n"
    client.sendall(head.encode() + data)
    return client


def test_a_request_takes_its_prefill_and_then_a_step_for_each_further_token(url):
    body = {"messages": [user("time" * 2500)], "max_tokens": 11}
    cold, warm = (post(url + CHAT, body)["usage"] for _ in range(2))
    decoding = 10 * (0.001 + 0.0005)
    assert (cold["prompt_tokens"], cold["completion_tokens"]) == (2500, 11)
    assert cold["lagwise_sojourn"] == pytest.approx(2500 / 100_000 + decoding)
    assert warm["prompt_tokens_details"] == {"cached_tokens": 2499}
    assert warm["lagwise_sojourn"] == pytest.approx(0.001 + decoding)


def test_the_metrics_sum_the_times_to_the_first_token(url):
    names = [f"vllm:time_to_first_token_seconds_{part}" for part in ("sum", "count")]
    before = [metric(url, name) for name in names]
    post(url + CHAT, {"messages": [user("wait" * 2000)], "max_tokens": 3})
    added = [metric(url, name) - old for name, old in zip(names, before, strict=True)]
    assert added == pytest.approx([2000 / 100_000, 1])


def test_the_cache_matches_whole_blocks_of_the_text_from_its_start_for_each_model(url):
    text = "0123456789abcdef" * 10
    hits = metric(url, "vllm:prefix_cache_hits_total")
    assert cached(url, messages=[user(text)]) == 0
    assert cached(url, messages=[user(text[:100] + "!" * 60)]) == 6 * 4
    assert cached(url, messages=[user([{"type": "text", "text": text}]), user("more")]) == 40
    assert cached(url, messages=[user("!" + text[1:])]) == 0
    assert cached(url, messages=[user(text)], model="b") == 0
    assert metric(url, "vllm:prefix_cache_hits_total") - hits == 64


def test_tokens_from_tokenize_hit_the_cache_of_their_text(url):
    text = "jetons é " * 8  # 80 bytes
    answer = post(f"{url}/tokenize", {"prompt": text})
    assert answer["count"] == len(answer["tokens"]) == 20
    assert post(f"{url}/tokenize", {"messages": [user(text)]}) == answer
    assert cached(url, "/v1/completions", prompt=text) == 0
    assert cached(url, "/v1/completions", prompt=[*answer["tokens"], 7]) == 20


def test_a_stream_has_the_text_of_the_whole_answer_in_groups_of_tokens(url):
    body = {"messages": [user("stream")], "max_tokens": 41}
    role, *deltas, finish, usage, done = events(url + CHAT, body)
    assert role["choices"][0]["delta"]["role"] == "assistant"
    text = "".join(each["choices"][0]["delta"]["content"] for each in deltas)
    assert text == post(url + CHAT, body)["choices"][0]["message"]["content"] == " tok" * 41
    assert len(deltas) <= 2 + 40 // 4
    assert finish["choices"][0]["finish_reason"] == "length"
    assert (usage["choices"], usage["usage"]["total_tokens"], done) == ([], 43, "[DONE]")


def test_a_streamed_response_ends_with_its_usage(url):
    found = events(f"{url}/v1/responses", {"input": "respond!", "max_output_tokens": 9})
    assert [each["sequence_number"] for each in found] == [*range(len(found))]
    assert "".join(each.get("delta", "") for each in found) == " tok" * 9
    assert found[-1]["type"] == "response.completed"
    assert found[-1]["response"]["usage"]["input_tokens"] == 2


def test_clients_that_leave_cancel_their_requests_and_a_full_server_refuses(url):
    body = {"messages": [user("leave")], "max_tokens": 1_000_000}
    cancelled = metric(url, "lagwise_worker_cancelled_jobs_total")
    with open_request(url, body), open_request(url, body | STREAM):
        wait_until(lambda: metric(url, "vllm:num_requests_running") == 2)
        assert metric(url, "vllm:kv_cache_usage_perc") > 0
        status, _, text = fetch(url + CHAT, "POST", body)
        assert (status, json.loads(text)["error"]["type"]) == (503, "server_error")
    wait_until(lambda: metric(url, "lagwise_worker_cancelled_jobs_total") == cancelled + 2)
    assert metric(url, "vllm:num_requests_running") == metric(url, "vllm:num_requests_waiting") == 0


def test_it_tells_routers_its_models_health_and_cache_size(url):
    assert [each["id"] for each in json.loads(fetch(f"{url}/v1/models")[2])["data"]] == ["a", "b"]
    assert fetch(f"{url}/health")[0] == 200
    assert metric(url, "vllm:cache_config_info", block_size="4", num_gpu_blocks="10000") == 1
    assert fetch(f"{url}/metrics", headers={"X-Forwarded-For": "127.0.0.1"})[0] == 404


@pytest.mark.parametrize("stream", [False, True])
def test_a_load_report_counts_its_own_request(url, stream):
    body, asked = {"messages": [user("load")], "stream": stream}, "endpoint-load-metrics-format"
    report = fetch(url + CHAT, "POST", body, {asked: "TEXT"})[1]["endpoint-load-metrics"]
    assert report == "TEXT named_metrics.num_requests_running=1"


def test_it_acknowledges_answered_and_refused_requests(url):
    async def listen():
        async with (
            aiohttp.ClientSession() as session,
            session.ws_connect(f"{url}/_lagwise/feedback", headers={"Lagwise-Job": "me/0"}) as link,
        ):
            assert (await link.receive_json())["snapshot"]
            for ticket, body in enumerate(({"messages": [user("ack")]}, {}), 1):
                await session.post(url + CHAT, json=body, headers={"Lagwise-Job": f"me/{ticket}"})
            return [await link.receive_json(timeout=20) for _ in range(2)]

    assert [(ack["job"], ack["own_jobs"]) for ack in asyncio.run(listen())] == [(1, 0), (2, 0)]


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        (CHAT, b"{", 400, "JSON object"),
        pytest.param(CHAT, b"[" * 100_000, 400, "JSON object", id="deep"),
        (CHAT, {"messages": "hi"}, 400, "list of messages"),
        (CHAT, {"messages": []}, 400, "empty"),
        (CHAT, {"messages": [user(5)]}, 400, "content"),
        (CHAT, {"messages": [user("x")], "model": "c"}, 404, "`c` does not exist"),
        (CHAT, {"messages": [user("x")], "max_tokens": 0}, 400, "at least 1"),
        (CHAT, {"messages": [user("x")], "max_tokens": 2**21}, 400, "2097152 tokens"),
        (CHAT, {"messages": [user("x")], "stream": "yes"}, 400, "true or false"),
        (CHAT, {"messages": [user("x")], "n": 2}, 400, "n must be 1"),
        ("/v1/completions", {"prompt": ["a", "b"]}, 400, "one text"),
        ("/v1/completions", {"prompt": [-1]}, 400, "token ids"),
        ("/v1/responses", {"input": "x", "previous_response_id": "r"}, 400, "stores no"),
        ("/v1/embeddings", {}, 404, "no such path"),
        ("/v1/models", {}, 405, "takes GET"),
    ],
)
def test_a_bad_request_gets_an_openai_error(url, path, body, status, cause):
    found, _, text = fetch(url + path, "POST", body)
    error = json.loads(text)["error"]
    assert (found, error["type"]) == (status, "invalid_request_error")
    assert cause in error["message"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (("worker", "--cache-tokens", 5), "--cache-tokens: is for --discipline batching"),
        (("worker", "--discipline", "batchng"), "batching"),
        ((*BATCHING, "--slots", 2), "--slots: a batching server does not take it"),
        ((*BATCHING, "--step-time", 0), "--step-time: "),
        ((*BATCHING, "--model", ""), "--model: "),
    ],
)
def test_a_bad_option_is_named(args, cause):
    assert cause in refusal(*args)


@pytest.mark.slow
def test_the_openai_package_reads_every_kind_of_answer(url):
    try:
        import openai
    except ImportError:
        lacking("the openai package")
    text, chat = " tok" * 5, {"model": "a", "messages": [user("openai")], "max_tokens": 5}
    completion = {"model": "a", "prompt": "openai", "max_tokens": 5}
    response = {"model": "a", "input": [user("openai")], "max_output_tokens": 5}
    # Strict validation checks each answer against the package's own types.
    with openai.OpenAI(
        base_url=f"{url}/v1", api_key="none", _strict_response_validation=True
    ) as client:
        assert client.chat.completions.create(**chat).choices[0].message.content == text
        *chunks, last = client.chat.completions.create(**chat, **STREAM)
        assert "".join(each.choices[0].delta.content for each in chunks) == text
        assert last.usage.prompt_tokens_details.cached_tokens == 0
        assert client.completions.create(**completion).choices[0].text == text
        assert client.responses.create(**response).output_text == text
        with client.responses.stream(**response) as stream:
            assert stream.get_final_response().output_text == text
        assert [each.id for each in client.models.list()] == ["a", "b"]
        with pytest.raises(openai.NotFoundError, match="`c` does not exist"):
            client.chat.completions.create(**chat | {"model": "c"})
    # Its type for these chunks has no null finish_reason, which a stream needs.
    with openai.OpenAI(base_url=f"{url}/v1", api_key="none") as client:
        chunks = client.completions.create(**completion, stream=True)
        assert "".join(each.choices[0].text for each in chunks) == text
