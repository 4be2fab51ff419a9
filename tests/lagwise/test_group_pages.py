"""How the leader of `serve --processes` waits for its members' pages, and reads them."""

import asyncio
import time
from contextlib import closing
from types import SimpleNamespace

import aiohttp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from lagwise.processes import supervisor
from lagwise_balancer.common.monitoring import counter, gauge, summary
from lagwise_balancer.common.network import Address
from lagwise_balancer.dispatcher.admin.reading import families_in
from tests.support.processes import fetch
from tests.support.wire import response


class Member:
    def __init__(self, origin):
        self.admin = Address("127.0.0.1", origin.port)

    def is_running(self):
        return True

    def close(self):
        pass


def page_from(origin):
    async def read():
        async with aiohttp.ClientSession() as session:
            config = SimpleNamespace(token=None)
            with closing(supervisor.Supervisor(config, [], [], session)) as leader:
                leader.members.append(member := Member(origin))
                return (await leader.read("/metrics"))[member]

    return asyncio.run(read())


@pytest.mark.slow
def test_a_slow_page_is_awaited_while_its_process_answers(origin):
    def answer(asked):
        if asked.target == b"/metrics":
            time.sleep(supervisor.READ_TIMEOUT + 0.2)
        return response(body=asked.target)

    assert page_from(origin(answer)).body == b"/metrics"


def test_a_process_that_answers_nothing_is_given_up(origin, monkeypatch):
    monkeypatch.setattr(supervisor, "PROBE_AFTER", 0.01)
    monkeypatch.setattr(supervisor, "READ_TIMEOUT", 0.02)
    assert page_from(origin(lambda _: b"")) == supervisor.NO_RESPONSE


def test_a_dispatchers_page_is_read_as_the_library_reads_it(origin, serve):
    proxy = serve(origin(), origin(), policy="auto")
    proxy.ask()
    page = fetch(f"{proxy.admin}/metrics")[2]
    assert families_in(page) == [*text_string_to_metric_families(page.decode())]


@settings(max_examples=30)
@given(st.lists(st.sampled_from([*'"{}\\\n\r ,=né\u2028', "# HELP "])).map("".join))
def test_any_label_is_read_as_it_was_written(label):
    families = [
        gauge("a", "One.", {(label, "x"): float("inf"), ("x", label + "y"): -1e-9}, "b", "c"),
        counter("empty", "Two.", {}, "b"),
        summary("c", "Three.", {label: (2, 0.5)}, "b"),
    ]
    assert families_in(generate_latest(SimpleNamespace(collect=lambda: families))) == families
