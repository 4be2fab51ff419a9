"""The driver's chat requests, and its reading of the streamed answers."""

import asyncio
import json
from itertools import combinations, pairwise
from operator import eq

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st

from lagwise.study import BUNDLED, open_study
from lagwise_balancer.model.llm_job import LlmJob
from lagwise_balancer.model.prompts import Prompt
from lagwise_loadgen.driver import Target, drive
from lagwise_loadgen.token_stream import TokenStream
from lagwise_loadgen.transcripts import transcripts

BLOCK = 4
ROLE = b'data: {"choices":[{"delta":{"role":"assistant","content":""}}]}\n\n'
TOKEN = b'data: {"choices":[{"delta":{"content":"an \\"error\\""}}]}\r\n\r\n'
USAGE = (
    b'data: {"choices":[],"usage":{"prompt_tokens":9,"completion_tokens":2,'
    b'"prompt_tokens_details":{"cached_tokens":8}}}\n\n'
)
DONE = b"data: [DONE]\n\n"


def chats(jobs):
    return [
        [(role, b"".join(text)) for role, text in each.messages()] for each in transcripts(jobs)
    ]


def common_length(one, other):
    return [*map(eq, one, other), False].index(False)


@st.composite
def jobs_on_a_tree(draw):
    """Each prompt is a path in a binary tree of blocks, with a part of a block after it."""
    paths = st.tuples(st.text("01", max_size=5), st.integers(0, BLOCK - 1), st.integers(1, 9))
    jobs = []
    for path, rest, output in draw(st.lists(paths, max_size=12)):
        blocks = [int(f"1{path[: depth + 1]}", 2) for depth in range(len(path))]
        prompt = Prompt(max(1, BLOCK * len(path) + rest), blocks, BLOCK)
        jobs.append(LlmJob(len(jobs), 0.0, prompt, output))
    return jobs


@given(jobs_on_a_tree())
def test_texts_have_their_prompts_lengths_and_share_exactly_their_blocks(jobs):
    written = chats(jobs)
    texts = [b"".join(text for _, text in chat) for chat in written]
    assert [len(text) for text in texts] == [4 * job.input.tokens for job in jobs]
    for (one, text), (other, other_text) in combinations(zip(jobs, texts, strict=True), 2):
        shared = common_length(one.input.blocks, other.input.blocks)
        assert common_length(text, other_text) // (4 * BLOCK) == shared
    for chat in written:
        roles = [role for role, _ in chat if role != "system"]
        assert roles == ["user", "assistant"] * (len(roles) // 2) + ["user"]


def test_a_later_turn_repeats_the_messages_before_it_and_adds_two():
    settings = {
        "workload.rate": 0.1,
        "workload.chats.turns": 4,
        "workload.chats.think_time": 0,
        "workload.chats.message_tokens": 300,
        "workload.chats.system_prompts": 1,
    }
    stream = open_study(BUNDLED["llm"], settings, "rnd", 1).workload.stream(1)
    jobs = [stream.next() for _ in range(20)]
    turns = [*zip(jobs, chats(jobs), strict=True)]
    later = [(a, b) for a, b in pairwise(turns) if b[0].input.tokens > a[0].input.tokens]
    assert len(later) >= 14
    for (job, before), (_, after) in later:
        assert after[:-2] == before
        added = [(role, len(text) // 4) for role, text in after[-2:]]
        assert added == [("assistant", job.output_tokens), ("user", 300)]
    (system,) = {chat[0] for _, chat in turns}
    assert (system[0], len(system[1])) == ("system", 4 * 2048)


@given(st.integers(1, 400))
def test_the_first_token_is_the_first_content_however_the_stream_is_cut(size):
    data, fed = b": comment\n\n" + ROLE + TOKEN + TOKEN + USAGE + DONE, 0
    stream = TokenStream(lambda: fed)
    while fed < len(data):
        fed += size
        stream.feed(data[fed - size : fed])
    assert 0 <= stream.first_token_at - (data.index(b"\r\n") + 2) < size
    assert (stream.prompt_tokens, stream.cached_tokens, stream.output_tokens) == (9, 8, 2)
    assert stream.problem() is None


def driven(events, path=""):
    """The outcome of one job, and the request's first line and body."""
    seen = []

    async def serve(reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        length = int(head.partition(b"Content-Length: ")[2].split()[0])
        seen.extend([head.split(b"\r\n")[0].decode(), json.loads(await reader.readexactly(length))])
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(events), events))
        writer.close()

    async def run():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            target = Target(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}{path}")
            target.model = 'my "model"'
            job = LlmJob(0, 0.0, Prompt(900, [*range(225)], BLOCK), 7)
            return await drive([job], target, 1, 20, lambda: None)

    return *uvloop.run(run()), *seen


@pytest.mark.parametrize("path", ["", "/", "/v1", "/v1/chat/completions"])
def test_a_job_is_sent_as_a_streamed_chat(path):
    outcome, line, body = driven(ROLE + TOKEN + USAGE + DONE, path)
    assert line == "POST /v1/chat/completions HTTP/1.1"
    assert (body["model"], body["max_tokens"], body["stream"]) == ('my "model"', 7, True)
    assert sum(len(message["content"]) for message in body["messages"]) == 3600
    assert 0 < outcome.first_token <= outcome.response
    assert (outcome.error, outcome.cached_tokens) == (None, 8)


@pytest.mark.parametrize(
    ("events", "error"),
    [
        (ROLE + TOKEN, "the stream ended early"),
        (ROLE + DONE, "no token was streamed"),
        (b'{"choices":[]}', "no token was streamed"),
        (TOKEN + b'data: {"error":{"message":"no"}}\n\n' + DONE, "an error in the stream"),
    ],
)
def test_a_stream_that_is_no_whole_answer_is_a_failure(events, error):
    outcome, *_ = driven(events)
    assert (outcome.error, outcome.response, outcome.first_token) == (error, None, None)
