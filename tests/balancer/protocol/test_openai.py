"""The readers of requests, answers and lists of models. `json` is the independent judge."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise_balancer.protocol.openai import sliced_json
from lagwise_balancer.protocol.openai.answers import AnswerReader
from lagwise_balancer.protocol.openai.models import read_models
from lagwise_balancer.protocol.openai.requests import (
    CHAT,
    COMPLETIONS,
    OTHER,
    RESPONSES,
    UNREAD,
    api_of,
    read_request,
)

few = settings(max_examples=25)
texts = st.builds(lambda text, times: text * times, st.text(max_size=8), st.integers(1, 200))
messages = st.lists(
    st.fixed_dictionaries({"role": st.sampled_from(["user", "assistant"]), "content": texts}),
    min_size=1,
    max_size=4,
)
known_keys = st.sampled_from(["role", "content", "text", "type", "image_url", "output", "result"])
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=20),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(known_keys, inner, max_size=4),
    max_leaves=12,
)
LONG = {"role": "user", "content": "word " * 400}
TOOL = {"type": "function", "function": {"name": "f", "description": 'a "tool"\n' * 99, "n": 0.5}}
PADDING = "x" * sliced_json.ONE_STEP  # makes a body one that is read in steps


def finish(steps):
    """The result, and the number of pauses."""
    pauses = 0
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value, pauses
        pauses += 1


def read(api, body, key=b"key"):
    text = body if isinstance(body, bytes) else json.dumps(body).encode()
    return finish(read_request(api, [text], key))[0]


def blocks(api=CHAT, key=b"key", **body):
    return read(api, body, key).prompt.blocks


def shared(first, second):
    return len(set(first) & set(second))


@few
@given(messages, messages)
def test_a_later_turn_extends_the_blocks_of_an_earlier_one(earlier, later):
    before = blocks(messages=[LONG, *earlier], tools=[TOOL])
    assert blocks(messages=[LONG, *earlier, *later], tools=[TOOL])[: len(before)] == before != []


@few
@given(st.integers(0, 2999))
def test_prompts_share_the_whole_blocks_before_their_first_difference(at):
    text, ids = "a" * 3000, [7] * 3000
    other_text, other_ids = text[:at] + "b" + text[at + 1 :], [*ids[:at], 8, *ids[at + 1 :]]
    for one, other, size in ((text, other_text, 512), (ids, other_ids, 128)):
        both = blocks(COMPLETIONS, prompt=one), blocks(COMPLETIONS, prompt=other)
        assert shared(*both) == at // size
        assert len(set(both[0])) == 3000 // size  # equal text, but each follows another prefix


@few
@given(messages, st.booleans())
def test_the_spelling_of_a_chat_does_not_change_its_blocks(chat, ascii_only):
    chat = [LONG, *chat]
    parts = [{"content": [{"type": "text", "text": m["content"]}], "role": m["role"]} for m in chat]
    respelt = {"seed": 1, "tools": [TOOL], "messages": parts}
    expected = blocks(messages=chat, tools=[TOOL])
    for body in (respelt, respelt | {"user": PADDING}):
        text = json.dumps(body, indent=1, ensure_ascii=ascii_only).encode()
        assert read(CHAT, text).prompt.blocks == expected
    assert blocks(RESPONSES, input=parts, tools=[TOOL]) == expected


@pytest.mark.parametrize(
    "change", [{"model": "b"}, {"key": b"other"}, {"cache_salt": "s"}, {"tools": [TOOL]}]
)
def test_what_a_server_keeps_apart_shares_no_block(change):
    body = {"model": "a", "messages": [LONG]}
    assert len(blocks(**body)) == 3
    assert shared(blocks(**body), blocks(**body | change)) == 0


def test_an_image_counts_by_its_source_and_not_by_its_size():
    def prompt(url):
        part = {"type": "image_url", "image_url": {"url": url}}
        return read(CHAT, {"messages": [{"role": "user", "content": [part]}]}).prompt

    small, large = prompt("data:a"), prompt("data:" + "a" * 300_000)
    assert 512 <= small.tokens == large.tokens < 520
    assert shared(small.blocks, large.blocks) == 0


def test_a_batch_has_the_blocks_of_its_first_prompt_and_the_tokens_of_all():
    prompt = read(COMPLETIONS, {"prompt": [[1] * 300, [2] * 500], "stream": True}).prompt
    assert (prompt.tokens, prompt.streams) == (800, True)
    assert prompt.blocks == blocks(COMPLETIONS, prompt=[1] * 300)


def test_a_huge_prompt_is_read_in_steps_into_a_bounded_number_of_blocks():
    body = json.dumps({"prompt": "a" * 3_000_000}).encode()
    reading, pauses = finish(read_request(COMPLETIONS, [body], b"key"))
    assert (reading.prompt.tokens, len(reading.prompt.blocks)) == (750_000, 4096)
    assert pauses >= len(body) // sliced_json.SLICE


@pytest.mark.slow
@settings(max_examples=100)
@given(values)
def test_any_json_is_read_alike_whole_and_in_steps(value):
    body = {"model": "m", "messages": [LONG, {"role": "user", "content": value}], "tools": value}
    body |= {"prompt": value, "input": [LONG, value]}
    for api in (CHAT, COMPLETIONS, RESPONSES):
        whole, stepped = read(api, body), read(api, body | {"user": PADDING})
        assert whole.model == stepped.model == "m"
        assert (whole.prompt and whole.prompt.blocks) == (stepped.prompt and stepped.prompt.blocks)


@pytest.mark.slow
@settings(max_examples=100)
@given(values, st.booleans(), st.integers(0, 40))
def test_parsing_in_slices_agrees_with_json(value, ascii_only, shift):
    """Slices end inside characters, escapes and elements."""
    text = "a" * shift + 'é😀"\\\n' * 5000
    document = {"text": text, "list": [[value, text[:50]]] * 300, "last": value, "more": PADDING}
    encoded = json.dumps(document, ensure_ascii=ascii_only).encode()
    assert finish(sliced_json.parse(encoded))[0] == document


@pytest.mark.parametrize("padding", ["", PADDING], ids=["small", "large"])
@pytest.mark.parametrize(
    "end", [b"", b",}", b"}}", b',"a":[1,]}', b',"a":"\xff"}', b',"a"}', b',"a":' + b"[" * 50_000]
)
def test_what_is_not_json_is_not_read(padding, end):
    assert read(CHAT, b'{"model":"m","user":"%b"%b' % (padding.encode(), end)) == UNREAD


@pytest.mark.parametrize("depth", [90, 190])
def test_deep_tools_do_no_harm(depth):
    body = b'{"model":"m","messages":[],"tools":%b}' % (b"[" * depth + b"]" * depth)
    assert read(CHAT, body).model == "m"


def test_the_end_of_the_path_names_the_api():
    paths = b"/v1/chat/completions /x/v1/completions/ /v1/responses /v1/embeddings /v1/files"
    assert [*map(api_of, paths.split())] == [CHAT, COMPLETIONS, RESPONSES, OTHER, None]


CHAT_STREAM = (
    b': keep-alive\n\ndata: {"choices":[{"delta":{"role":"assistant","content":""},'
    b'"finish_reason":null}]}\n\ndata: {"choices":[{"delta":{"content":null,"tool_calls":[]}}]}\n\n'
    b'data: {"choices":[{"delta":{"content":"',
    b'\\"prompt_tokens\\": 1, "}}]}\n\ndata: {"usage":{"prompt_tokens":900,'
    b'"prompt_tokens_details":{"cached_tokens":512}}}\n\ndata: [DONE]\n\n',
)
RESPONSES_STREAM = (
    b'data: {"type":"response.created","response":{"id":"resp_1","text":"a","usage":null}}\n\n'
    b'data: {"type":"response.output_text.delta',
    b'","delta":"a"}\n\ndata: {"type":"response.completed","response":{"usage":'
    b'{"input_tokens": 900, "input_tokens_details": {"cached_tokens": 512}}}}\n\n',
)


@few
@given(st.integers(1, 400), st.sampled_from([CHAT_STREAM, RESPONSES_STREAM]))
def test_the_first_token_and_the_usage_are_found_however_a_stream_is_cut(size, stream):
    reader, whole = AnswerReader(True, stream is RESPONSES_STREAM), b"".join(stream)
    found = [reader.feed(whole[at : at + size]) for at in range(0, len(whole), size)]
    assert [piece for piece, token in enumerate(found) if token] == [len(stream[0]) // size]
    assert reader.usage() == (900, 512)
    assert reader.response_id == ("resp_1" if stream is RESPONSES_STREAM else "")


@pytest.mark.parametrize(
    ("end", "usage"),
    [
        (b'"usage":{"prompt_tokens":9}}', (9, -1)),
        (b'"usage":{"prompt_tokens":9,"prompt_tokens_details":{"cached_tokens":10}}}', (9, -1)),
        (b'"timings":{"cache_n":30,"prompt_n":12,"prompt_ms":1.5}}', (42, 30)),
        (b'"usage":{"prompt_tokens":"many"}}', (-1, -1)),
    ],
)
def test_usage_is_read_from_the_end_of_a_long_answer(end, usage):
    reader = AnswerReader(False, False)
    assert not any(reader.feed(piece) for piece in [b'{"text":"', *[b"a" * 9999] * 9, b'",', end])
    assert reader.usage() == usage


def test_a_list_of_models_has_their_other_names():
    models = read_models(b'{"data": [{"id": "a:latest"}, {"id": "b", "aliases": ["c", 1]}]}')
    assert (models.names, models.any_name) == ({"a:latest", "a", "b", "c"}, False)
    for page in (b"ok", b"[]", b'{"data": null}', b'{"data": [{"id": 1}]}'):
        assert read_models(page) is None
