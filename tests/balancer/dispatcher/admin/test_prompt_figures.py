"""The metrics and the status of a pool that routes by prompt."""

import re

import pytest

from tests.support.gauged_servers import GaugedServer, chat, words
from tests.support.processes import ROOT, page


def test_the_figures_hold_what_was_sent_and_are_all_documented(running, serve):
    proxy = serve(server := running(GaugedServer()), policy="llm")
    for asked in (chat(words(1, 4)), chat(words(1, 4)), chat(words(2, 2))):
        proxy.ask(asked)
    proxy.ask()
    proxy.settles()
    (status,) = proxy.api("GET", "/status")[1]["llm"]
    expected = {
        "routed_by_load": 1,
        "prompt_tokens": pytest.approx(10 * 128, abs=3 * 4),  # with the names of the roles
        "expected_cached_tokens": 4 * 128,
        "reported_prompt_tokens": 3 * 1000,
        "reported_cached_tokens": 3 * 30,
        "own_queued_tokens": 0,
        "known_queued_tokens": 0,
        "picture_tokens": 6 * 128,
        "picture_capacity_tokens": pytest.approx(0.95 * 2**20, abs=128),  # after a surprise miss
    }
    for key, value in expected.items():
        exported = sum(
            proxy.metric(f"llm_{key}{end}", backend=server.url) for end in ("", "_total")
        )
        assert status[key] == exported == value
    for name in ("llm_first_token_seconds", "llm_backend_first_token_seconds"):
        assert proxy.metric(f"{name}_count") == status["first_tokens"] == 3
        assert proxy.metric(f"{name}_sum") == pytest.approx(status["first_token_seconds"])

    manual = ROOT / "docs/reference"
    exported = set(re.findall(r"# TYPE (lagwise_llm_\w+)", page(f"{proxy.admin}/metrics")))
    assert exported == set(re.findall(r"`(lagwise_llm_\w+)`", (manual / "metrics.md").read_text()))
    assert all(f"`{key}`" in (manual / "admin-api.md").read_text() for key in status)
    proxy.api("PUT", "/policy", {"name": "auto"})
    assert "llm" not in page(f"{proxy.admin}/metrics")
