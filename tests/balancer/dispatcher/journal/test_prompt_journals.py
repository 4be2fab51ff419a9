"""Journals of a policy that reads prompts."""

import json

import pytest

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.dispatcher.journal.replay import replay
from tests.support.gauged_servers import GaugedServer, chat, words
from tests.support.proxies import Proxy


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    """Of eight chats with three turns, between which the pool and the policy change."""
    path = tmp_path_factory.mktemp("prompts") / "journal"
    with (
        GaugedServer() as a,
        GaugedServer() as b,
        GaugedServer() as c,
        Proxy(a, b, policy="llm", journal=path) as proxy,
    ):
        changes = [
            ("POST", "/backends", {"url": c.url}),
            ("PUT", "/policy", {"name": "llm-product"}),
            ("DELETE", f"/backends/{a.name}"),
        ]
        for turn, change in enumerate(changes):
            for n in range(8):
                assert proxy.ask(chat(words(n, 3 + turn), stream=n % 2 == 0)).status == 200
            assert proxy.api(*change)[0] < 300
        proxy.ask()
    return path


def edited(journal, folder, edit):
    lines = [*map(json.loads, journal.read_text().splitlines())]
    for line in lines:
        edit(line)
    (folder / "edited").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    return folder / "edited"


def test_every_decision_is_replayed_and_rests_on_the_hashes(journal, tmp_path):
    found = replay(journal)
    assert (found.decisions, found.matches, found.complete) == (25, 25, True)
    without = edited(journal, tmp_path, lambda line: line.get("prompt", {}).update(blocks=[]))
    assert replay(without).matches < 25
    assert replay(journal, "auto").decisions == 25


@pytest.mark.parametrize(
    "damage", [{"blocks": [-1]}, {"blocks": [2**62]}, {"block_tokens": 0}, {"tokens": "many"}]
)
def test_a_damaged_prompt_is_named(journal, tmp_path, damage):
    damaged = edited(journal, tmp_path, lambda line: line.get("prompt", {}).update(damage))
    with pytest.raises(InputError, match=rf"line \d+ is damaged: .*prompt\.{next(iter(damage))}"):
        replay(damaged)
