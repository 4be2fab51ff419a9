"""Pages that are written in slices are the same as if they were written at once."""

import asyncio
import json

import pytest
from aiohttp.test_utils import make_mocked_request
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from lagwise_balancer.common import slicing
from lagwise_balancer.common.monitoring import counter, gauge, metrics_response
from lagwise_balancer.dispatcher.admin import metrics
from lagwise_balancer.dispatcher.admin.json_pages import json_page
from tests.support.processes import fetch


@pytest.fixture(autouse=True)
def pause_after_each_item(monkeypatch):
    monkeypatch.setattr(slicing, "MIN_SLICE", 0.0)
    monkeypatch.setattr(slicing, "MAX_SLICE", 0.0)


def test_other_work_runs_between_the_slices():
    async def run():
        events = []
        async for item in slicing.in_slices("ab"):
            events.append(item)
            asyncio.get_running_loop().call_soon(events.append, "request")
        return events

    assert asyncio.run(run()) == ["a", "request", "b", "request"]


@pytest.mark.parametrize("accept", ["", "application/openmetrics-text; version=1.0.0"])
def test_families_in_parts_give_the_page_of_the_whole_families(accept):
    def families(*names):
        samples = {(name,): len(name) for name in names}
        return [counter("a", "One\n# two.", samples, "name"), gauge("b", "# EOF", samples, "name")]

    class Whole(CollectorRegistry):
        def collect(self):
            return families("x", "\n# EOF\n", "zz")

    async def page():
        parts = [*families(), *families("x", "\n# EOF\n"), *families(), *families("zz")]
        return await metrics_response(make_mocked_request("GET", "/", {"Accept": accept}), parts)

    assert asyncio.run(page()).body == choose_encoder(accept)[0](Whole())


@pytest.mark.parametrize("items", [[], [{"é": None}, [1.5], "x"]])
def test_an_iterator_is_written_as_a_list(items):
    page = asyncio.run(json_page({"a": 1, "list": iter(items), "b": {}}))
    assert page.text == json.dumps({"a": 1, "list": items, "b": {}})
    assert asyncio.run(json_page(iter(items))).text == json.dumps(items)


def test_the_series_do_not_depend_on_the_size_of_the_parts(origin, serve, monkeypatch):
    def series():
        lines = fetch(f"{proxy.admin}/metrics")[2].splitlines()
        return [line.rpartition(b" ")[0] for line in lines]

    proxy = serve(*(origin() for _ in range(3)))
    assert [proxy.ask().status for _ in range(3)] == [200] * 3
    proxy.settles()
    whole = series()
    monkeypatch.setattr(metrics, "BACKENDS_IN_PART", 2)
    assert series() == whole
