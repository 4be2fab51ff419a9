"""The schedule of a modelled server of a language model, and its reading of requests."""

import asyncio
import json
import time

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st

from lagwise_balancer.common.clock import Clock
from lagwise_balancer.model.rng import Rng
from lagwise_balancer.scenario.llm import BatchingTable
from lagwise_workers.llm import requests
from lagwise_workers.llm.requests import ApiError, Generation
from lagwise_workers.llm.server import LlmServer, LlmSettings

KEYS = st.sampled_from(["role", "content", "text", "tool_calls", "include_usage"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner),
    max_leaves=6,
)
FIELDS = "messages prompt input instructions tools max_tokens model n stream_options"


class StoppedClock(Clock):
    time = 0.0

    def now(self):
        return self.time


def make_server(clock, **settings):
    batching = BatchingTable(chunk_tokens=100, step_time=0.01, step_time_per_job=0.002)
    return LlmServer(LlmSettings(rate=1000, batching=batching, **settings), clock, Rng(1, "acks"))


def asked(letter, tokens, output):
    return Generation("lagwise", letter * 4 * tokens, output, True, True)


@pytest.mark.parametrize("speedup", [1, 4])
def test_a_server_that_wakes_late_keeps_its_schedule(speedup):
    async def run():
        server = make_server(clock := StoppedClock(), speedup=speedup)
        first = server.submit(asked(b"a", 100, 4))
        clock.time = 0.05 / speedup
        second = server.submit(asked(b"b", 50, 6))
        clock.time = 1000.0
        assert server.queue_length() == 0
        server.close()
        return [each.completion.sojourn * speedup for each in (first, second)]

    # The prefills take 0.1 and 0.05. Then both decode for two steps, and the second for three more.
    together = 0.1 + 0.05 + 2 * 0.014
    assert uvloop.run(run()) == pytest.approx([together, together + 3 * 0.012 - 0.05])


def test_the_first_and_last_tokens_do_not_wait_for_their_group():
    async def run():
        server = make_server(clock := StoppedClock(), stream_interval=4)
        pending, told = server.submit(asked(b"a", 100, 10)), []
        for step in range(10):
            clock.time = 0.101 + 0.012 * step
            server.queue_length()
            if pending.news.is_set():
                told.append(pending.job.generated)
                pending.news.clear()
        server.close()
        return told

    assert uvloop.run(run()) == [1, 4, 8, 10]


def test_a_job_ends_though_its_group_would_take_an_hour():
    async def run():
        server = make_server(Clock(), stream_interval=300_000)
        began, pending = time.monotonic(), server.submit(asked(b"a", 1, 5))
        while not pending.completion:
            await asyncio.wait_for(pending.news.wait(), 20)
            pending.news.clear()
        server.close()
        return time.monotonic() - began

    assert uvloop.run(run()) >= 0.01 + 4 * 0.012


@given(st.dictionaries(st.sampled_from(FIELDS.split()), VALUES, max_size=3))
def test_any_body_is_read_as_whole_tokens_or_refused(body):
    for read in (requests.chat_prompt, requests.completion_prompt, requests.response_prompt):
        try:
            found = requests.read_generation(body, ["m"], read)
        except ApiError as error:
            status, message = error.status, json.loads(json.dumps(error.body))["error"]["message"]
        else:
            assert (len(found.prompt) % 4, bool(found.prompt)) == (0, True)
            assert found.output_tokens >= 1
            continue
        assert (status in (400, 404), bool(message)) == (True, True)
